import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path
from resource import RLIMIT_NOFILE, setrlimit

import pytest

from agent.common.errors import FairhopError
from coordinator.analysis.central import verify
from coordinator.testbed.base import Options
from coordinator.testbed.processes import Placement, ProcessTestbed
from coordinator.testbed.snapshot import settled
from coordinator.topology import generate, load
from tests import needs


@pytest.fixture
def scratch(tmp_path):
    """A TMPDIR, which also marks every process that inherits it."""
    needs.that(Path("/proc/self/environ").exists(), "needs /proc")
    folder = tmp_path / "scratch"
    folder.mkdir()
    return folder


def marked(scratch):
    pids = []
    for environ in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if b"TMPDIR=" + bytes(scratch) in environ.read_bytes().split(b"\0"):
                pids.append(int(environ.parent.name))
    return pids


def agents(scratch):
    pids = {}
    for pid in marked(scratch):
        with suppress(OSError):
            program, _, node = Path(f"/proc/{pid}/comm").read_text().strip().partition(" ")
            if program == "fairhop" and node:
                pids[node] = pid
    return pids


@pytest.fixture
def unsettled(spawn, eventually, diamond, scratch):
    """A run whose four agents are up, and will never settle."""
    process = spawn(
        "coordinator",
        *("run", diamond, "--loss", 1),
        env={"TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        start_new_session=True,
    )
    eventually(lambda: len(agents(scratch)) == 4)
    return process


def test_a_finished_run_leaves_nothing(fairhop, diamond, scratch):
    assert fairhop("run", diamond, env=os.environ | {"TMPDIR": str(scratch)}).returncode == 0
    assert (marked(scratch), list(scratch.iterdir())) == ([], [])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(unsettled, scratch, number):
    os.killpg(unsettled.pid, number)
    assert unsettled.wait() == 128 + number
    assert (marked(scratch), list(scratch.iterdir())) == ([], [])
    assert unsettled.stderr.read() == ""


def test_a_killed_run_leaves_nothing_not_even_a_paused_agent(unsettled, scratch, eventually):
    os.kill(agents(scratch)["b"], signal.SIGSTOP)
    os.killpg(unsettled.pid, signal.SIGKILL)
    eventually(lambda: not marked(scratch) and not list(scratch.iterdir()))


def test_a_crashed_agent_ends_the_run(unsettled, scratch):
    os.kill(agents(scratch)["b"], signal.SIGKILL)
    assert unsettled.wait() == 1
    assert unsettled.stderr.read() == "fairhop: the process of node 'b' ended unexpectedly\n"
    assert marked(scratch) == []


def test_too_few_open_files_are_refused_at_once(fairhop, diamond):
    done = fairhop("run", diamond, preexec_fn=lambda: setrlimit(RLIMIT_NOFILE, (50, 50)))
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "4 agents need 72 open files, but the limit is 50" in done.stderr


def test_the_key_is_private_and_in_no_process_arguments(unsettled, scratch):
    (key_file,) = scratch.glob("*/network.key")
    key = key_file.read_bytes().split()[-1]
    assert key_file.stat().st_mode & 0o077 == 0
    for pid in marked(scratch):
        assert all(key not in Path(f"/proc/{pid}/{x}").read_bytes() for x in ("cmdline", "environ"))


async def test_nodes_share_processes_and_die_alone():
    topology = generate.field(20, seed=1)
    async with ProcessTestbed(topology, Options(hello_s=0.3, processes=2)) as testbed:
        assert (await settled(testbed, 120)).settled
        assert len(set(testbed.pids.values())) == 2
        assert len(set(testbed.coordinator.registry.addresses.values())) == 21
        await testbed.kill("n3")
        after = await settled(testbed, 120)
    assert after.settled
    assert len(after.outcome.reports) == 20
    verify(after.topology, after.flows)


async def test_an_agent_that_cannot_start_says_why(diamond):
    class OnePort(ProcessTestbed):
        def _placement(self, node):
            return Placement(settings={"bind": self.coordinator.address})

    testbed = OnePort(load(diamond).topology, Options())
    with pytest.raises(FairhopError, match=r"an agent cannot start: .* in use"):
        async with testbed:
            pass
    assert not testbed.folder.exists()
