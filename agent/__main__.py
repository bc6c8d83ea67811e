"""`fairhop-agent`, or `python -m agent`."""

import gc
import os
import sys
from collections.abc import Sequence

from agent.common import lazy, signals
from agent.common.errors import FairhopError


def main(argv: Sequence[str] | None = None) -> int:
    signals.hold()  # before the imports, which take most of a start
    gc.disable()  # they make many objects, and little garbage
    # Or pydantic would read the metadata of every installed package, to find plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    lazy.defer("importlib.metadata", "entry_points")  # pydantic imports it anyway, for 2 MiB
    from agent.common import logs
    from agent.config import options
    from agent.runtime import daemon

    try:
        configs = options.load(argv, os.environ)
        gc.collect()
        gc.freeze()  # later collections need not visit the modules again
        gc.enable()
        daemon.run(configs)
    except FairhopError as error:
        print(f"fairhop-agent: {logs.printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    finally:
        gc.enable()
        signals.release()
    return 0


if __name__ == "__main__":
    sys.exit(main())
