"""`fairhop-agent`, or `python -m agent`."""

import os
import sys
from collections.abc import Sequence

from agent.common import signals
from agent.common.errors import FairhopError


def main(argv: Sequence[str] | None = None) -> int:
    signals.hold()  # before the imports, which take most of a start
    from agent.common import logs
    from agent.config import options
    from agent.runtime import daemon

    try:
        daemon.run(options.load(argv, os.environ))
    except FairhopError as error:
        print(f"fairhop-agent: {logs.printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    finally:
        signals.release()
    return 0


if __name__ == "__main__":
    sys.exit(main())
