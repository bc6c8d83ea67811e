"""A base image made without an image registry: Debian from debootstrap, and wheels from the host.

Debian takes minutes and is made once. The wheels are a second image on top of it, made again when
the requirements change.
"""

import hashlib
import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from agent.common.errors import FairhopError
from coordinator.deploy.tools import has_image, run

BASE = "fairhop-base:local"

_SUITE, _PYTHON, _GLIBC_MINOR = "bookworm", "3.11", 36
_DEBIAN = f"fairhop-debian:{_SUITE}"
_PACKAGES = "python3,python3-venv,nftables,iproute2,iputils-ping,traceroute"
_UNUSED = ("var/cache/apt", "var/lib/apt/lists", "usr/share/locale", "usr/share/man")
_WITH_WHEELS = f"""\
FROM {_DEBIAN}
COPY wheels /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
"""


async def build(
    requirements: Sequence[str], say: Callable[[str], None], mirror: str | None
) -> None:
    """Bring `BASE` up to date, so that pip in it installs the requirements with no network."""
    if not await has_image(_DEBIAN):
        if os.geteuid() != 0 or shutil.which("debootstrap") is None:
            raise FairhopError("cannot build the offline base: that needs root and debootstrap")
        say(f"Building {_DEBIAN} with debootstrap. This takes a few minutes, once.")
        await _bootstrap(mirror)
    label = "fairhop.requirements=" + hashlib.sha256(repr(requirements).encode()).hexdigest()
    if not await has_image(BASE, f"--filter=label={label}"):
        say(f"Collecting wheels for {BASE}.")
        await _add_wheels(requirements, label)


async def _bootstrap(mirror: str | None) -> None:
    # /tmp is often mounted nodev or noexec, and debootstrap needs both.
    with tempfile.TemporaryDirectory(prefix="fairhop-", dir="/var/tmp") as scratch:
        root, archive = Path(scratch, "root"), Path(scratch, "root.tar")
        # In a mount namespace, so that an interrupted run leaves no /proc under what we delete.
        debootstrap = ["debootstrap", "--variant=minbase", f"--include={_PACKAGES}", _SUITE]
        mirrors = [mirror] if mirror else []
        await run("unshare", "--mount", *debootstrap, root, *mirrors, doing="bootstrap Debian")
        for unused in _UNUSED:
            shutil.rmtree(root / unused, ignore_errors=True)
        await run("tar", "--numeric-owner", "-C", root, "-cf", archive, ".", doing="pack Debian")
        await run("docker", "import", archive, _DEBIAN, doing=f"import {_DEBIAN}")


async def _add_wheels(requirements: Sequence[str], label: str) -> None:
    # The wheels must suit the image's Python and C library, which need not be the host's.
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, _GLIBC_MINOR + 1))]
    suits = [f"--platform={tag}_{platform.machine()}" for tag in tags]
    suits += [f"--python-version={_PYTHON}", "--only-binary=:all:"]
    with tempfile.TemporaryDirectory(prefix="fairhop-") as context:
        download = [sys.executable, "-m", "pip", "download", f"--dest={context}/wheels"]
        await run(*download, *suits, *requirements, doing="collect wheels")
        Path(context, "Dockerfile").write_text(_WITH_WHEELS)
        await run(
            "docker", "build", "--label", label, "--tag", BASE, context, doing=f"build {BASE}"
        )
