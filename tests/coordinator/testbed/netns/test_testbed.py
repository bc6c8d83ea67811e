import json
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from coordinator.testing import Network
from tests import needs

pytestmark = pytest.mark.system

BALANCED = {("a", "b"): 2, ("a", "c"): 2, ("b", "gw"): 2, ("c", "gw"): 2}


def namespaces_held_by(pid="[0-9]*"):
    held = set()
    for process in Path("/proc").glob(str(pid)):
        with suppress(OSError):
            for link in process / "ns/net", *(process / "fd").iterdir():
                with suppress(OSError):
                    held.add(str(link.readlink()))
    return {name for name in held if name.startswith("net:")}


def test_agents_notice_faults_made_in_the_kernel(diamond):
    with Network(diamond, testbed="netns", hello=0.2) as network:
        assert network.wait().flows == BALANCED
        network.kill("b")
        assert network.wait().flows == {("a", "c"): 4, ("c", "gw"): 4}
        network.cut("c", "gw")
        assert network.wait().unrouted == {"a": 4}
        network.start("b")
        assert network.wait().flows == {("a", "b"): 4, ("b", "gw"): 4}
        network.heal("c", "gw")
        assert network.wait().flows == BALANCED


def test_the_optimum_is_reached_over_bad_links(fairhop, diamond):
    spoiled = ("--loss", 0.2, "--duplicate", 0.1, "--delay", 5, "--jitter", 10)
    done = fairhop("run", diamond, "--testbed", "netns", "--json", *spoiled)
    assert done.returncode == 0, done.stderr
    flows = json.loads(done.stdout)["flows"]
    assert {(flow["source"], flow["target"]): flow["flow"] for flow in flows} == BALANCED


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_namespace_outlives_the_command(spawn, eventually, diamond, ending):
    command = ("run", diamond, "--testbed", "netns", "--keep", "--json")
    run = spawn("coordinator", *command, stdout=subprocess.PIPE)
    assert run.stdout.readline()
    made = namespaces_held_by(run.pid) - namespaces_held_by("self")
    assert len(made) == 4
    run.send_signal(ending)
    eventually(lambda: not made & namespaces_held_by())


def test_without_privileges_it_says_what_it_needs(diamond):
    needs.root()
    needs.command("setpriv")
    command = [sys.executable, "-m", "coordinator", "run", diamond, "--testbed", "netns"]
    for capability in "sys_admin", "net_admin":
        drop = ["setpriv", "--bounding-set", f"-{capability}"]
        done = subprocess.run([*drop, *command], capture_output=True, text=True)
        assert done.returncode == 2
        assert done.stderr.startswith("fairhop: the netns testbed needs root")
        assert done.stderr.count("\n") == 1
