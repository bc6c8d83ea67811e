"""One Linux network namespace.

It has no name under /run/netns. It lives while a descriptor, socket or process refers to it, so the
kernel removes it and its interfaces however its owner ends.
"""

import ctypes
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from agent.common.errors import FairhopError

_CLONE_NEWNET = 0x40000000
_CAPABILITIES = 1 << 21 | 1 << 12  # CAP_SYS_ADMIN and CAP_NET_ADMIN
_CURRENT = "/proc/thread-self/ns/net"
_PACKAGES = {"ip": "iproute2", "nft": "nftables"}


def missing() -> str | None:
    """What this machine or user lacks to make namespaces, if anything."""
    if sys.platform != "linux":
        return "Linux"
    status = Path("/proc/self/status").read_text()
    if int(status.partition("CapEff:")[2].split()[0], 16) & _CAPABILITIES != _CAPABILITIES:
        return "root (CAP_SYS_ADMIN and CAP_NET_ADMIN): put sudo or `unshare -rn` before it"
    try:
        Namespace().close()
    except OSError as error:
        return f"network namespaces, which the kernel refuses ({error.strerror})"
    for tool, package in _PACKAGES.items():
        if _which(tool) is None:
            return f"the `{tool}` command, from the {package} package"
    return None


def join(path: str) -> None:
    """Move the calling thread, for good, into the namespace at this path."""
    with Path(path).open("rb") as handle:
        _libc("setns", handle.fileno(), _CLONE_NEWNET)


@contextmanager
def entered(path: str) -> Iterator[None]:
    """Sockets, threads and processes made in this block belong to the namespace and stay there.

    Never await in the block: other tasks of this thread would run in the namespace too.
    """
    with _returning():
        join(path)
        yield


class Namespace:
    def __init__(self) -> None:
        with _returning():
            _libc("unshare", _CLONE_NEWNET)
            self._handle = Path(_CURRENT).open("rb")  # noqa: SIM115 - held until close()
        self.path = f"/proc/{os.getpid()}/fd/{self._handle.fileno()}"  # for `nsenter --net=`

    def close(self) -> None:
        self._handle.close()

    def entered(self) -> AbstractContextManager[None]:
        return entered(self.path)

    def popen(self, *command: str, **options: Any) -> "subprocess.Popen[str]":
        with self.entered():
            return subprocess.Popen(command, executable=_which(command[0]), text=True, **options)

    def run(self, *command: str, stdin: str = "") -> str:
        """Run a command to its end and return its output."""
        pipe = subprocess.PIPE
        with self.popen(*command, stdin=pipe, stdout=pipe, stderr=pipe) as process:
            output, errors = process.communicate(stdin)
        if process.returncode:
            cause = errors.strip().partition("\n")[0] or f"exit {process.returncode}"
            raise FairhopError(f"`{' '.join(command)}` failed in a namespace: {cause}")
        return output

    def ip(self, commands: Iterable[str]) -> None:
        if script := "".join(f"{command}\n" for command in commands):
            self.run("ip", "-batch", "-", stdin=script)

    def sysctl(self, settings: Mapping[str, int]) -> None:
        with self.entered():
            for name, value in settings.items():
                try:
                    Path("/proc/sys", *name.split(".")).write_text(str(value))
                except OSError as error:
                    raise FairhopError(f"cannot set {name}: {error.strerror}") from None

    def read(self, table: str) -> str:
        """One of the kernel's tables in /proc/net, such as `dev` or `route`."""
        with self.entered():
            return Path("/proc/thread-self/net", table).read_text()


@contextmanager
def _returning() -> Iterator[None]:
    with Path(_CURRENT).open("rb") as home:
        try:
            yield
        finally:
            _libc("setns", home.fileno(), _CLONE_NEWNET)


def _libc(function: str, *arguments: int) -> None:
    """os.setns and os.unshare need Python 3.12."""
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


def _which(tool: str) -> str | None:
    return shutil.which(tool) or shutil.which(tool, path="/usr/sbin:/sbin")
