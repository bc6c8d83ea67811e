"""The files of `fairhop compose`, on the real engine."""

import json
import os
import re
import secrets
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from coordinator.analysis.central import verify, without
from coordinator.convergence import Faults
from coordinator.topology import load
from tests import needs
from tests.coordinator.deploy import engine
from tests.coordinator.deploy.engine import HOSTILE, docker, star

pytestmark = [pytest.mark.system, pytest.mark.timeout(engine.TIMEOUT_S)]

CHECKOUT = Path(__file__).parents[3]
V1, V2 = ("docker-compose",), ("docker", "compose")


def installed(tool):
    command = [*tool, "version"]
    return shutil.which(tool[0]) and subprocess.run(command, capture_output=True).returncode == 0


class Project:
    def __init__(self, tool, file):
        self.name = f"fairhop-test-{secrets.token_hex(4)}"
        self.image = f"fairhop:{self.name}"  # not there yet, so `up` has to build it
        self._command = [*tool, "--project-name", self.name, "--file", file]
        self._environment = os.environ | {
            "FAIRHOP_BASE": engine.base(),
            "FAIRHOP_IMAGE": self.image,
            "FAIRHOP_DASHBOARD_PORT": "0",
            "COMPOSE_HTTP_TIMEOUT": "600",
        }

    def __call__(self, *arguments):
        command = [*self._command, *arguments]
        done = subprocess.run(command, env=self._environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def inspect(self, service):
        return json.loads(docker("inspect", self("ps", "--all", "--quiet", service)))[0]

    def settled(self, nodes):
        wait = ["fairhop", "wait", f"--nodes={nodes}", "--timeout=400", "--json"]
        network = json.loads(self("exec", "-T", "coordinator", *wait))
        return {(flow["source"], flow["target"]): flow["flow"] for flow in network["flows"]}


@contextmanager
def up(tool, file):
    needs.docker()
    needs.that(installed(tool), f"needs `{' '.join(tool)}`")
    engine.built()  # brings the base up to date
    project = Project(tool, file)
    label = f"com.docker.compose.project={project.name}"
    try:
        project("up", "--detach")
        yield project
    finally:
        # One at a time, or Docker 20.10 may lose count of them and keep the network.
        for container in docker("ps", "--all", "--quiet", f"--filter=label={label}").split():
            docker("rm", "--force", container)
        project("down", "--volumes")
        subprocess.run(["docker", "rmi", "--no-prune", project.image], capture_output=True)
    assert not engine.leftovers(label)


def test_the_committed_file_heals_after_a_kill_and_restarts():
    topology = load(CHECKOUT / "examples/paper.json").topology
    with up(V2 if installed(V2) else V1, CHECKOUT / "docker-compose.yml") as compose:
        first = compose.settled(51)
        verify(topology, first)

        loads = {source: 0 for source, _ in first}
        for (source, _), units in first.items():
            loads[source] += units
        busiest = max(loads, key=loads.get)
        container = compose.inspect(busiest)["Id"]
        docker("kill", container)
        second = compose.settled(50)
        assert not any(busiest in link for link in second)
        verify(without(topology, Faults(dead={busiest})), second)

        docker("start", container)
        compose("restart", "coordinator")
        assert compose.settled(51) == first


@pytest.mark.parametrize("tool", [V1, V2], ids=" ".join)
def test_hostile_names_arrive_as_text_in_confined_containers(fairhop, tmp_path, tool, eventually):
    topology = tmp_path / "a $b, c.json"
    topology.write_text(json.dumps(star(HOSTILE)))
    file = tmp_path / "compose.yml"
    file.write_text(fairhop("compose", topology, cwd=tmp_path).stdout)
    with up(tool, file) as compose:
        assert compose.settled(len(HOSTILE) + 1) == {(name, "gw"): 1 for name in HOSTILE}

        coordinator, agent = compose.inspect("coordinator"), compose.inspect("gw")
        published = coordinator["NetworkSettings"]["Ports"]
        assert [host["HostIp"] for hosts in published.values() for host in hosts] == ["127.0.0.1"]
        eventually(lambda: compose.inspect("coordinator")["State"]["Health"]["Status"] == "healthy")
        assert docker("exec", agent["Id"], "id", "-u") != "0"

        _, health_check = agent["Config"]["Healthcheck"]["Test"]
        docker("exec", agent["Id"], "sh", "-c", health_check)
        stale = ["--env=FAIRHOP_STATUS_FILE=/etc/debian_version", agent["Id"]]
        assert subprocess.run(["docker", "exec", *stale, "sh", "-c", health_check]).returncode

        compose("stop", "gw", "coordinator")
        for service in "gw", "coordinator":
            assert compose.inspect(service)["State"]["ExitCode"] == 0  # so it was not killed


def test_ping_and_traceroute_cross_a_mesh_of_routers(fairhop, diamond, eventually):
    file = diamond.with_name("compose.yml")
    file.write_text(fairhop("compose", diamond, "--forwarding=kernel", cwd=diamond.parent).stdout)
    with up(V2 if installed(V2) else V1, file) as compose:
        compose.settled(4)
        a = compose.inspect("a")["Id"]

        def reaches(name):
            ping = ["docker", "exec", a, "ping", "-c1", "-W1", name]
            return subprocess.run(ping, capture_output=True).returncode == 0

        def first_hops():
            lines = docker("exec", a, "traceroute", "-n", "-q10", "-m1", "-w1", "sink")
            return set(re.findall(r"10\.213\.4\.\d", lines))

        eventually(lambda: reaches("gw"))
        assert reaches("b") and not reaches("10.213.4.4")  # the sink's address on the bridge
        eventually(lambda: first_hops() == {"10.213.4.2", "10.213.4.3"})
        assert "cannot set" not in compose("logs")


def test_docker_reads_a_stack_with_hostile_names_as_text(fairhop, tmp_path):
    needs.command("docker")
    (tmp_path / "star.json").write_text(json.dumps(star(HOSTILE)))
    stack = fairhop("compose", "star.json", "--swarm", cwd=tmp_path).stdout
    usage = docker("stack", "--help")
    needs.that(" config " in usage, "needs `docker stack config`, from Docker 23")
    read = yaml.safe_load(docker("stack", "config", "--compose-file=-", input=stack, cwd=tmp_path))
    ids = {service["command"][1] for service in read["services"].values()}
    assert ids == {"coordinator", *(f"--id={name}" for name in ["gw", *HOSTILE])}
