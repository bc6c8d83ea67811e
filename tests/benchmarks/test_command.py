"""Each benchmark still runs. Whether it meets its targets is no matter for a test."""

import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

from coordinator.testbed.netns.namespace import missing
from tests import needs

ROOT = Path(__file__).parents[2]
MODULES = pkgutil.iter_modules([str(ROOT / "benchmarks")])
NAMES = [module.name for module in MODULES if module.name not in ("__main__", "harness")]


def benchmarks(*arguments, **options):
    command = [sys.executable, "-m", "benchmarks", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, **options)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.system
def test_a_quick_run_prints_and_saves_its_rows(name, tmp_path):
    needs.that(sys.platform == "linux", "needs Linux")
    if name in ("babeld", "capacity", "footprint", "pins", "repair", "segment"):
        needs.that(not missing(), f"needs {missing()}")
    needs.command(
        *{
            "babeld": ["babeld"],
            "capacity": ["babeld"],
            "repair": ["babeld"],
            "segment": ["babeld"],
            "startup": ["make"],
        }.get(name, [])
    )
    done = benchmarks(name, "--quick", "--runs", "1", "--json", tmp_path / "rows.json")
    assert "not measured" not in done.stderr
    rows = json.loads((tmp_path / "rows.json").read_text())["benchmarks"].get(name)
    assert rows, done.stderr
    assert all(row["what"] in done.stdout for row in rows)
    assert done.returncode == any(row["met"] is False for row in rows)


def test_what_cannot_be_measured_is_said_and_fails():
    done = benchmarks("babeld", env={"PATH": ""})
    assert done.returncode == 1
    assert "babeld: not measured: needs the `babeld` command" in done.stderr


def test_an_unknown_name_is_refused():
    done = benchmarks("babel")
    assert done.returncode == 2
    assert "no benchmark 'babel': choose from" in done.stderr
