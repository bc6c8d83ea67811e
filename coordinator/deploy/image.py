"""Builds the image from the fairhop that is running, be it a checkout or an installed wheel."""

import os
import shutil
import tempfile
import tomllib
from collections.abc import Callable
from importlib.metadata import distribution
from pathlib import Path

from agent.common.errors import FairhopError
from coordinator.deploy import offline
from coordinator.deploy.tools import has_image, run

IMAGE = "fairhop:local"
OFFICIAL_BASE = "python:3.11-slim"

_ROOT = Path(__file__).parents[2]
_DOCKERFILE = "docker/Dockerfile"


def checkout() -> Path | None:
    """The source tree that this code runs from, if it was not installed from a wheel."""
    return _ROOT if (_ROOT / _DOCKERFILE).is_file() else None


async def build(
    say: Callable[[str], None],
    *,
    tag: str = IMAGE,
    base: str | None = None,
    mirror: str | None = None,
) -> str:
    """Build the image, from Docker's cache where nothing has changed, and return its id."""
    await run("docker", "version", "--format={{.Server.Version}}", doing="reach the Docker engine")
    base = base or os.environ.get("FAIRHOP_BASE") or await _available_base(say)
    if base == offline.BASE:
        settings = tomllib.loads(_project_file("pyproject.toml"))
        requirements = settings["build-system"]["requires"] + settings["project"]["dependencies"]
        await offline.build(requirements, say, mirror)
    say(f"Building {tag} on {base}.")
    arguments = [f"--tag={tag}", f"--build-arg=BASE={base}", "--force-rm"]
    with tempfile.TemporaryDirectory(prefix="fairhop-") as scratch:
        context, image_id = Path(scratch, "context"), Path(scratch, "id")
        _fill(context)
        arguments += [f"--file={context / _DOCKERFILE}", f"--iidfile={image_id}"]
        await run("docker", "build", *arguments, context, doing=f"build {tag}")
        return image_id.read_text()


async def _available_base(say: Callable[[str], None]) -> str:
    for base in (offline.BASE, OFFICIAL_BASE):
        if await has_image(base):
            return base
    say(f"Pulling {OFFICIAL_BASE}.")
    try:
        await run("docker", "pull", OFFICIAL_BASE, doing=f"pull {OFFICIAL_BASE}")
    except FairhopError as error:
        say(f"Using the offline base, as Docker {error}")
        return offline.BASE
    return OFFICIAL_BASE


def _fill(context: Path) -> None:
    for package in ("agent", "coordinator"):
        # Compiled modules need a library that lies outside the packages.
        ignore = shutil.ignore_patterns("__pycache__", "*.so")
        shutil.copytree(_ROOT / package, context / package, ignore=ignore)
    (context / _DOCKERFILE).parent.mkdir()
    for name in (_DOCKERFILE, "pyproject.toml", "README.md", "LICENSE"):
        (context / name).write_text(_project_file(name), encoding="utf-8")


def _project_file(name: str) -> str:
    if checkout():
        return (_ROOT / name).read_text(encoding="utf-8")
    text = distribution("fairhop").read_text(f"extra_metadata/{name}")
    if text is None:
        raise FairhopError(f"cannot build the image: this installation of fairhop lacks {name}")
    return text
