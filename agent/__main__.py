"""`fairhop-agent`, or `python -m agent`."""

import os
import sys
from collections.abc import Sequence

from agent.common import logs
from agent.common.errors import FairhopError
from agent.config import options
from agent.runtime import daemon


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
