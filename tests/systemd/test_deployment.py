"""Follows docs/deployment.md on three hosts made of namespaces."""

import json
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from coordinator.testbed.netns.namespace import Namespace, missing
from tests import needs

pytestmark = pytest.mark.system

ROOT = Path(__file__).parents[2]
PATH = "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin"

# What the host writes stays in memory, and its processes end with this shell.
BOOT = """
hostname "$1"
mount -t tmpfs none /run
for folder in /etc /opt /usr/local/bin /var/lib /var/log; do
    mkdir -p /run/upper$folder /run/work$folder
    layers=lowerdir=$folder,upperdir=/run/upper$folder,workdir=/run/work$folder
    mount -t overlay none -o $layers $folder
done
rm -rf /etc/fairhop /etc/systemd/system/fairhop-* /var/lib/fairhop-* /usr/local/bin/fairhop
sed -i /^fairhop:/d /etc/passwd /etc/shadow /etc/group /etc/gshadow
printf '127.0.0.1 localhost\n127.0.1.1 %s\n%s\n' "$1" "$2" > /etc/hosts
echo 'hosts: files' > /etc/nsswitch.conf
mkdir -p /opt/fairhop && mount --bind "$3" /opt/fairhop
echo ready
read _
"""
TOOLS = f"""
systemctl() {{ '{sys.executable}' tests/systemd/systemctl.py "$@"; }}
scp() {{ cp "$1" "$SHARED/${{2%%:*}}.copy"; echo "${{2#*:}}${{1##*/}}" > "$SHARED/${{2%%:*}}.to"; }}
inbox="$SHARED/$(hostname)"
if [ -e "$inbox.copy" ]; then mv "$inbox.copy" "$(cat "$inbox.to")"; fi
"""


class Host(Namespace):
    def boot(self, name, known_hosts, shared):
        self.environment = {"PATH": PATH, "SHARED": shared}
        self.init = self.popen(
            *("unshare", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"),
            *("sh", "-ec", BOOT, "sh", name, known_hosts, sys.prefix),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self.init.stdout.readline() == "ready\n"
        return self.init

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
    needs.command("unshare", "nsenter", "setpriv", "useradd")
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
        stack.enter_context(gw.boot("gw", "10.0.2.2 roof\n10.0.3.3 barn", tmp_path))
        stack.enter_context(roof.boot("roof", "10.0.2.1 gw", tmp_path))
        stack.enter_context(barn.boot("barn", "10.0.3.1 gw", tmp_path))
        yield {"gw": gw, "roof": roof, "barn": barn}


def follow(hosts, heading):
    page = (ROOT / "docs/deployment.md").read_text()
    (section,) = (part for part in page.split("\n## ") if part.startswith(heading))
    blocks = re.findall(r"```sh\n# on (.*?)\n(.*?)```", section, re.DOTALL)
    assert blocks
    return [hosts[name].shell(script) for names, script in blocks for name in names.split(", ")]


def flows(hosts):
    network = json.loads(hosts["gw"].shell("fairhop wait --nodes 3 --json"))
    return {(flow["source"], flow["target"]): flow["flow"] for flow in network["flows"]}


def test_the_page_leads_to_a_working_network(hosts, eventually):
    gw, roof, barn = hosts.values()
    follow(hosts, "Install")
    follow(hosts, "Share a key")
    follow(hosts, "Start the coordinator")
    # Through roof, barn's units cost 3.83, 4.37 and 4.80; straight to gw, 4.5 each.
    through_roof = {("barn", "roof"): 2, ("roof", "gw"): 3}
    assert flows(hosts) == through_roof | {("barn", "gw"): 2}
    barn.shell("setpriv --reuid fairhop --regid fairhop --clear-groups cat /etc/fairhop/*")

    route = follow(hosts, "Put the routes in the kernel")[-1]
    assert "via 10.0.3.1 dev eth0" in route
    assert re.search(r"via inet6 fe80::\S+ dev wlan0", route)
    assert barn.shell("cat /proc/sys/net/ipv4/fib_multipath_hash_policy") != "0\n"

    follow(hosts, "Change and upgrade")
    eventually(lambda: flows(hosts) == through_roof | {("barn", "gw"): 7})

    gw.shell("systemctl stop fairhop-coordinator")
    roof.shell("systemctl stop fairhop-agent")
    assert roof.shell("ip route show 10.9.0.0/24") == ""
    eventually(lambda: "wlan0" not in barn.shell("ip route show 10.9.0.0/24"))
    roof.shell("systemctl start fairhop-agent")
    eventually(lambda: "wlan0" in barn.shell("ip route show 10.9.0.0/24"))


def test_systemd_accepts_the_units_and_finds_them_hardened(hosts):
    needs.command("systemd-analyze")
    follow(hosts, "Install")
    units = "/etc/systemd/system/fairhop-*.service"
    drop_ins = "/etc/systemd/system/fairhop-agent.service.d"
    for _ in "as installed", "with the drop-in":
        assert hosts["gw"].shell(f"systemd-analyze verify {units} 2>&1") == ""
        hosts["gw"].shell(f"systemd-analyze security --offline=true --threshold=25 {units}")
        hosts["gw"].shell(f"install -D -m 644 -t {drop_ins} systemd/kernel-routes.conf")
