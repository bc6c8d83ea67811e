"""Running docker and other programs, with each failure as one line."""

import asyncio
import os
import re
import shutil
import signal
from asyncio.subprocess import PIPE
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

from agent.common.errors import FairhopError

# An interrupted command gets so long to finish. Ending the docker client does not call back its
# request, and the engine would then make a container after we had cleaned up.
_GRACE_S = 3.0
_CAUSE = re.compile(r"^(error|e:|docker: )|: error: ", re.IGNORECASE)


async def run(*command: str | Path, doing: str, stdin: str = "") -> str:
    """Return what a command prints. `doing` completes the sentence "cannot ..."."""
    output, _ = await capture(*command, doing=doing, stdin=stdin)
    return output


async def capture(*command: str | Path, doing: str, stdin: str = "") -> tuple[str, str]:
    """Like `run`, but return standard error too."""
    if shutil.which(command[0]) is None:
        raise FairhopError(f"cannot {doing}: {command[0]} is not installed")
    # A file, since uvloop raises on writing to the pipe of a command that has already ended.
    with TemporaryFile() as file:
        file.write(stdin.encode())
        file.seek(0)
        process = await asyncio.create_subprocess_exec(
            *map(str, command), stdin=file, stdout=PIPE, stderr=PIPE, start_new_session=True
        )
    talk = asyncio.create_task(process.communicate())
    try:
        output, errors = (part.decode(errors="replace") for part in await asyncio.shield(talk))
    except asyncio.CancelledError:
        await asyncio.wait([talk], timeout=_GRACE_S)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await talk
        raise
    if process.returncode:
        raise FairhopError(f"cannot {doing}: {cause(output + errors)}")
    return output.strip(), errors.strip()


def cause(log: str) -> str:
    """The first line of a log that is marked as an error, or else its last."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", log).strip().splitlines()]
    return next(filter(_CAUSE.search, lines), lines[-1] if lines else "no reason given")


async def has_image(name: str, *filters: str) -> bool:
    return bool(await run("docker", "images", "--quiet", *filters, name, doing="list images"))
