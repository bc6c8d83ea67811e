"""The released version, installed from git history, and a network that mixes it with this one."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from socket import SOCK_STREAM

import pytest

from tests import needs
from tests.live import PATIENCE_S, free_port

RELEASE = "9f1e32d"
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The folder that holds the release's packages."""
    needs.command("git")
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("released")
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip(f"commit {RELEASE} is not in this clone: run `git fetch --unshallow`")
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    subprocess.run([*install, "--target", target, source], check=True)
    return target


class Versions:
    """Runs the commands of either version, "old" or "new", in one folder and with one key."""

    def __init__(self, folder, released, stack):
        self.folder = folder
        self.paths = {"old": released, "new": ROOT}
        self.listen, self.http = (f"127.0.0.1:{free_port(SOCK_STREAM)}" for _ in range(2))
        self._stack = stack
        self.fairhop("old", "keygen", "network.key")

    def start(self, version, *arguments, **options):
        """Start Python with the packages of one version. It is killed when the test ends."""
        env = os.environ | {
            "PYTHONPATH": str(self.paths[version]),
            "FAIRHOP_KEY_FILE": "network.key",
            "FAIRHOP_API": self.http,
        }
        command = [sys.executable, "-P", *map(str, arguments)]
        process = subprocess.Popen(command, cwd=self.folder, env=env, text=True, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def python(self, version, *arguments):
        process = self.start(version, *arguments, stdout=subprocess.PIPE)
        output, _ = process.communicate()
        assert process.returncode == 0
        return output

    def fairhop(self, version, *arguments):
        return self.python(version, "-m", "coordinator", *arguments)

    def coordinator(self, version):
        flags = "--listen", self.listen, "--http", self.http, "--state", "coordinator.state"
        return self.start(version, "-m", "coordinator", "coordinator", "net.json", *flags)

    def agents(self, version, names, *flags):
        ids = [word for name in names for word in ("--id", name)]
        joining = "--coordinator", self.listen, "--bind", "127.0.0.1:0", "--state", "tables"
        return self.start(version, "-m", "agent", *ids, *joining, *flags)

    def settled(self, version, nodes):
        flags = "--json", "--nodes", nodes, "--timeout", PATIENCE_S
        return json.loads(self.fairhop(version, "wait", *flags))


@pytest.fixture
def versions(tmp_path, released):
    with ExitStack() as stack:
        yield Versions(tmp_path, released, stack)
