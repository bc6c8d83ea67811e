"""What the tests on a real Docker engine share."""

import asyncio
import functools
import os
import subprocess

from coordinator.deploy import image, offline
from tests import needs

# The first test on a machine also waits for debootstrap.
TIMEOUT_S = 1500
HOSTILE = ["<script>alert(1)</script>", "=1+1", "a b$(c)", "${HOME} \"x\" 'y' #z: {{.ID}}, \\n é😀"]


def docker(*arguments, **options):
    done = subprocess.run(["docker", *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def base():
    """The base image to build on: the developer's choice, or the one that needs no registry."""
    needs.docker()
    if not (os.environ.get("FAIRHOP_BASE") or docker("images", "--quiet", offline.BASE)):
        needs.root()
        needs.command("debootstrap")
    return os.environ.get("FAIRHOP_BASE") or offline.BASE


@functools.cache
def built():
    """The id of an image of this checkout."""
    return asyncio.run(image.build(print, tag="fairhop:test", base=base()))


def leftovers(label):
    ours = ["--quiet", f"--filter=label={label}"]
    kinds = (["ps", "--all"], ["network", "ls"], ["volume", "ls"])
    return [name for kind in kinds for name in docker(*kind, *ours).split()]


def star(names):
    """Each name sends one unit straight to the sink `gw`."""
    return {
        "nodes": [{"id": "gw", "sink": True}, *({"id": name, "rate": 1} for name in names)],
        "edges": [{"source": name, "target": "gw"} for name in names],
        "directed": True,
    }
