import subprocess
import sys

SCRIPT = """
import sys
from agent.__main__ import main

assert main([]) == 2  # it has imported all that it needs, and was given no node to run
import importlib.metadata
metadata = importlib.metadata
from importlib.metadata import entry_points
assert "email" not in sys.modules
assert entry_points(name="fairhop-agent")
assert metadata.version("pydantic").startswith("2.")
from importlib.metadata import version
assert version is metadata.version
"""


def test_an_agent_does_without_package_metadata_until_something_asks_for_it():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
