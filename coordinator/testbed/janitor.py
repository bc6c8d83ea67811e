"""Cleaning up that also happens when this process is killed."""

import asyncio
import subprocess


class Janitor:
    """Runs a shell script once: on `close`, or when this process ends in any way.

    The script sees `arguments` as "$1" and so on, so they need no quoting.
    """

    def __init__(self, script: str, *arguments: str) -> None:
        # `read` returns when our end of the pipe closes. A session of its own spares the shell
        # the signals that are sent to our process group.
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", f"read -r _; {script}", "fairhop-janitor", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,
        )

    async def close(self) -> None:
        await asyncio.to_thread(self._shell.communicate)
