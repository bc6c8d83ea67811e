"""Three hosts made of namespaces, each under a real systemd."""

import os
import re
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from coordinator.testbed.netns.namespace import Namespace, missing
from tests import needs
from tests.live import eventually

ROOT = Path(__file__).parents[2]
PATH = "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin"
TOOLS = """
scp() { cp "$1" "$SHARED/${2%%:*}.copy"; echo "${2#*:}${1##*/}" > "$SHARED/${2%%:*}.to"; }
inbox="$SHARED/$(hostname)"
if [ -e "$inbox.copy" ]; then mv "$inbox.copy" "$(cat "$inbox.to")"; fi
"""


@contextmanager
def cgroup(name):
    """A new one below this process's own, for a systemd to manage."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    top = next((words[1] for words in mounts if words[2] == "cgroup2"), None)
    needs.that(top and os.access(top, os.W_OK), "needs a writable cgroup2 hierarchy")
    own = re.search("^0::(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[1]
    folder = Path(top + own, f"fairhop-test-{os.getpid()}-{name}")
    folder.mkdir()
    try:
        yield folder
    finally:
        eventually(lambda: "populated 0" in (folder / "cgroup.events").read_text())
        for inner, _, _ in os.walk(folder, topdown=False):
            Path(inner).rmdir()


class Host(Namespace):
    @contextmanager
    def booted(self, name, known_hosts, shared):
        self.environment = {"PATH": PATH, "SHARED": shared}
        spaces = "--mount", "--uts", "--ipc", "--cgroup", "--pid", "--fork", "--mount-proc"
        python = sys.base_prefix, sysconfig.get_path("purelib")
        with (
            cgroup(name) as group,
            self.popen(
                *("sh", "-ec", 'echo $$ > "$0"/cgroup.procs; exec "$@"', group),
                *("unshare", *spaces, "--kill-child", "sh", ROOT / "tests/systemd/boot.sh"),
                *(name, known_hosts, *python, ROOT),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                env={"PATH": PATH},
                start_new_session=True,
            ) as self.init,
        ):
            try:
                assert self.init.stdout.readline() == "ready\n"
                eventually(lambda: "running" in self.shell("systemctl is-system-running || true"))
                yield
            finally:
                self.init.kill()

    def shell(self, script):
        spaces = f"/proc/{self.init.pid}/ns"
        done = subprocess.run(
            [
                *("nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt", f"--uts={spaces}/uts"),
                *(f"--pid={spaces}/pid_for_children", "sh", "-ec"),
                f"cd '{ROOT}'; trap '[ $? = 0 ] || cat /run/*.log' EXIT; {TOOLS}{script}",
            ],
            env=self.environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{script}\n{done.stderr}\n{done.stdout}"
        return done.stdout


@pytest.fixture
def hosts(tmp_path):
    """A cable from `gw` to each of the others, and between those a link-local one."""
    needs.root()
    needs.that(not missing(), f"needs {missing()}")
    needs.command("unshare", "nsenter", "setpriv", "useradd", "systemctl", "ping")
    with ExitStack() as stack:
        gw, roof, barn = (stack.enter_context(closing(Host())) for _ in range(3))
        gw.ip([f"link add eth0 type veth peer eth0 netns {roof.path}"])
        gw.ip([f"link add eth1 type veth peer eth0 netns {barn.path}"])
        roof.ip([f"link add wlan0 type veth peer wlan0 netns {barn.path}"])
        for host, addresses in (
            (gw, {"eth0": "10.0.2.1/24", "eth1": "10.0.3.1/24", "lo": "127.0.0.1/8"}),
            (roof, {"eth0": "10.0.2.2/24", "wlan0": "fe80::2/64 nodad", "lo": "127.0.0.1/8"}),
            (barn, {"eth0": "10.0.3.3/24", "wlan0": "fe80::3/64 nodad", "lo": "127.0.0.1/8"}),
        ):
            for device, address in addresses.items():
                host.ip([f"address add {address} dev {device}", f"link set {device} up"])
        stack.enter_context(gw.booted("gw", "10.0.2.2 roof\n10.0.3.3 barn", tmp_path))
        stack.enter_context(roof.booted("roof", "10.0.2.1 gw", tmp_path))
        stack.enter_context(barn.booted("barn", "10.0.3.1 gw", tmp_path))
        yield {"gw": gw, "roof": roof, "barn": barn}
