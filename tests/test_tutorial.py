"""docs/tutorial.md, followed as a reader would."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.system

CHECKOUT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:Save this as\s`(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.S)


def test_the_tutorial_leads_to_a_plot_and_a_test_that_can_fail(tmp_path):
    (tmp_path / "examples").symlink_to(CHECKOUT / "examples")
    folder = tmp_path / "tutorial"
    folder.mkdir()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def shell(script):
        options = {"cwd": folder, "env": os.environ | {"PATH": path}, "text": True}
        return subprocess.run(["sh", "-ec", script], capture_output=True, **options)

    installing, *blocks = BLOCK.findall((CHECKOUT / "docs/tutorial.md").read_text())
    assert "pip install" in installing[2]
    for name, language, text in blocks:
        if name:
            (folder / name).write_text(text)
        elif language == "sh":
            done, command = shell(text), text
            assert done.returncode == 0, text + done.stdout + done.stderr
        else:
            assert text in done.stdout
    assert (folder / "storm.png").read_bytes().startswith(b"\x89PNG")
    assert "1 passed" in done.stdout

    test = folder / "test_village.py"
    test.write_text(test.read_text().replace("< 4", "< 1"))
    assert "1 failed" in shell(command).stdout
    test.write_text(test.read_text().replace("delay=20", "delay=20, hello=0.25"))
    assert "1 passed" in shell(command).stdout
