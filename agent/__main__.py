"""`fairhop-agent`, or `python -m agent`."""

import os
import sys
from collections.abc import Sequence

from agent import daemon, logs, options
from agent.errors import FairhopError


def main(argv: Sequence[str] | None = None) -> int:
    try:
        daemon.run(options.load(argv, os.environ))
    except FairhopError as error:
        print(f"fairhop-agent: {logs.printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
