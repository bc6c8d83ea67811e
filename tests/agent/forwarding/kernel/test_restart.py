"""A new process takes over from the last, and no packet notices."""

import signal
from collections import Counter
from subprocess import PIPE

import pytest

from tests.live import eventually

pytestmark = pytest.mark.system


@pytest.mark.parametrize("how", [signal.SIGUSR1, signal.SIGKILL], ids=["planned", "crash"])
def test_a_relays_restart_costs_no_packet_route_or_pin(site, how):
    site = site("s-r r-g1 r-g2")
    site.start(flags=["--hello=2"])  # a crashed agent must be back before it is missed
    site.until_plan(s={"r": 4}, r={"g1": 2, "g2": 2})
    site.until_reachable("g1", "s")
    flows = [*site.flows(site["s"], 4, 4), *site.flows(site["s"], 4, 6)]
    first = [flow.gateway() for flow in flows]
    assert Counter(first) == {"g1": 4, "g2": 4}
    site.change("r", costs={"g2": 100})
    site.until_plan(r={"g1": 4})
    watches = [site[name].popen("ip", "monitor", "route", stdout=PIPE) for name in ("s", "r", "g1")]
    for watch in watches:
        site.stack.callback(site.stack.enter_context(watch).kill)
    boot = site.status("r")["report"]["boot"]

    def back_again():
        assert [flow.gateway() for flow in flows] == first
        report = site.status("r")["report"]
        return report["boot"] != boot and report["phase"] == "settled"

    site.end("r", how)
    assert not back_again()
    site.start_again("r")
    eventually(back_again)
    for watch in watches:
        watch.kill()
        assert "Deleted" not in watch.stdout.read()
    site.change("r", costs={"g1": 100, "g2": 1})
    site.until_plan(r={"g2": 4})
    assert back_again()
    assert site.spread(site["s"], 4) == {"g2": 4}
