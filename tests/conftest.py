import json
import os
import subprocess
import sys

import pytest

from tests import live

pytest_plugins = ["pytester"]


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch):
    """A network that the developer has running is none of the tests' business."""
    for name in ("FAIRHOP_API", "FAIRHOP_KEY_FILE", "FAIRHOP_COORDINATOR"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def fairhop():
    """Run the `fairhop` command to its end."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "coordinator", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, **options)

    return run


@pytest.fixture
def spawn():
    """Start `python -m MODULE ARGUMENTS`, to be killed when the test ends."""
    processes = []

    def start(module, *arguments, env=None, **options):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        env = os.environ | (env or {})
        processes.append(subprocess.Popen(command, text=True, env=env, **options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def eventually():
    return live.eventually


@pytest.fixture
def diamond(tmp_path):
    """Source `a` has 4 units and two ways to `gw`. At the optimum, `b` and `c` carry 2 each."""
    document = {
        "directed": False,
        "graph": {"w": 0.5, "alpha": 2},
        "nodes": [{"id": "a", "rate": 4}, {"id": "b"}, {"id": "c"}, {"id": "gw", "sink": True}],
        "edges": [
            {"source": "a", "target": "b", "cost": 1},
            {"source": "a", "target": "c", "cost": 1.5},
            {"source": "b", "target": "gw", "cost": 1},
            {"source": "c", "target": "gw", "cost": 1},
        ],
    }
    path = tmp_path / "diamond.json"
    path.write_text(json.dumps(document))
    return path
