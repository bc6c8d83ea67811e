"""Idle traffic and CPU of 15 nodes that all hear each other on one interface.

Three such segments run at once: agents that discover each other, agents with neighbour files, and
babeld on a wireless interface. Hellos are 1 s, and one node is a gateway. Bytes are the frames that
a node sends, from its interface's counter. babeld authenticates nothing.
"""

import json
import sys
import time
from argparse import Namespace as Arguments
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from subprocess import DEVNULL
from tempfile import TemporaryDirectory
from typing import NamedTuple

from agent.common import keys
from agent.common.errors import FairhopError
from benchmarks.harness import babel
from benchmarks.harness.row import Row
from benchmarks.harness.usage import cpu_s
from coordinator.testbed.netns.namespace import Namespace

Command = Callable[[Path, int, int], Sequence[str]]  # from a folder, a node's number and the count

_AGENT = (sys.executable, "-m", "agent")


class _Station(NamedTuple):
    host: Namespace
    pid: int


def measure(args: Arguments) -> Iterator[Row]:
    peer = babel.version()
    nodes, start_s, idle_s = (2, 3, 2) if args.quick else (15, 30, 30)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        keys.create(folder / "key")
        segments = [_segment(stack, folder, nodes, c) for c in (_discovering, _listed, _babeld)]
        time.sleep(start_s)
        before = [[_used(station) for station in segment] for segment in segments]
        time.sleep(idle_s)
        rates = [
            [
                median(
                    (_used(station)[k] - old[k]) / idle_s
                    for station, old in zip(*pair, strict=True)
                )
                for k in (0, 1)
            ]
            for pair in zip(segments, before, strict=True)
        ]
    (sent, cpu), (listed_sent, listed_cpu), (babeld_sent, babeld_cpu) = rates
    for name, other_sent, other_cpu, most in (
        ("neighbour files", listed_sent, listed_cpu, 1),
        (peer, babeld_sent, babeld_cpu, None),
    ):
        yield Row("idle bytes a second a node", sent, "", other_sent, name, max_ratio=1)
        yield Row("idle CPU", 100 * cpu, "% of a core", 100 * other_cpu, name, max_ratio=most)


def _segment(stack: ExitStack, folder: Path, nodes: int, command: Command) -> list[_Station]:
    air = stack.enter_context(closing(Namespace()))
    air.ip(["link add air type bridge mcast_snooping 0", "link set air addrgenmode none up"])
    stations = []
    for number in range(1, nodes + 1):
        host = stack.enter_context(closing(Namespace()))
        air.ip([f"link add p{number} type veth peer mesh0 netns {host.path}"])
        air.ip([f"link set p{number} addrgenmode none master air up"])
        host.ip(["link set lo up", "link set mesh0 addrgenmode none"])
        host.ip([f"address add fe80::{number}/64 dev mesh0 nodad", "link set mesh0 up"])
        host.ip([f"address add 10.2.0.{number}/32 dev lo"])
        process = stack.enter_context(host.popen(*command(folder, number, nodes), stderr=DEVNULL))
        stack.callback(process.kill)
        stations.append(_Station(host, process.pid))
    return stations


def _used(station: _Station) -> tuple[int, float]:
    if Path(f"/proc/{station.pid}/stat").read_text().rpartition(") ")[2].startswith("Z"):
        raise FairhopError("a daemon has ended")
    counters = station.host.read("dev").split("mesh0:")[1].split()
    return int(counters[8]), cpu_s(station.pid)


def _discovering(folder: Path, number: int, nodes: int) -> Sequence[str]:
    own = f"--id=n{number}", f"--key-file={folder}/key", *["--sink"] * (number == 1)
    return *_AGENT, "--discover=mesh0", *own


def _listed(folder: Path, number: int, nodes: int) -> Sequence[str]:
    others = [k for k in range(1, nodes + 1) if k != number]
    table = {
        "id": f"n{number}",
        "settings": {"sink": True} if number == 1 else {"rate": 1},
        "neighbours": [{"id": f"n{k}", "address": f"[fe80::{k}%mesh0]"} for k in others],
    }
    path = folder / f"{number}.json"
    path.write_text(json.dumps(table))
    return *_AGENT, f"--neighbours={path}", f"--key-file={folder}/key", "--measure-etx"


def _babeld(folder: Path, number: int, nodes: int) -> Sequence[str]:
    lines = ["interface mesh0 type wireless hello-interval 1", "random-id true"]
    lines += ["redistribute local ip 10.2.0.1/32 allow", "redistribute local deny"]
    statements = [word for line in lines for word in ("-C", line)]
    return "babeld", "-I", "", "-c", "/dev/null", "-S", f"{folder}/{number}.state", *statements
