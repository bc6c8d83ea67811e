import subprocess
import sys
from pathlib import Path

from tests import needs


def test_a_short_seeded_run_of_the_fuzzer_finds_nothing(tmp_path):
    needs.module("atheris")
    flags = ["-runs=300", "-seed=1", "-max_total_time=0", f"-artifact_prefix={tmp_path}/"]
    done = subprocess.run(
        [sys.executable, "-m", "tests.fuzz.datagrams", *flags],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr[-2000:]
    assert "Done 300 runs" in done.stderr
