"""`python -m agent` as a process."""

import json
import signal
import subprocess
import sys

import pytest

from agent.common import keys
from tests.live import QUICK, Site, eventually, free_port


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def pair(site, *flags):
    """A source and a sink from static files. The source's report is in a.json."""
    port = free_port()
    (site.folder / "gw.toml").write_text("settings.sink = true\nneighbours = [{id = 'a'}]")
    (site.folder / "a.toml").write_text(
        f"settings.rate = 2\nneighbours = [{{id = 'gw', address = '127.0.0.1:{port}'}}]"
    )
    sink = site.agent("gw", hello=QUICK, flags=["--neighbours=gw.toml", f"--bind=127.0.0.1:{port}"])
    own = ["--neighbours=a.toml", "--status-file=a.json", *flags]
    source = site.agent("a", hello=QUICK, flags=own)
    eventually(lambda: routes(site) == {"gw": 2})
    return source, sink


def routes(site):
    return site.status_file("a.json").get("routes")


def test_sigterm_is_a_clean_exit_and_the_log_is_json_without_the_key(site):
    source, _ = pair(site, "--log-format=json", "--log-level=debug")
    source.terminate()
    assert source.wait() == 0
    lines = [json.loads(line) for line in site.log(source).splitlines()]
    assert {"neighbour gw is up", "stopped"} <= {line["message"] for line in lines}
    assert keys.read(site.folder / "network.key")[0].hex() not in site.log(source)


def test_a_paused_agent_recovers(site):
    _, sink = pair(site)
    sink.send_signal(signal.SIGSTOP)
    eventually(lambda: routes(site) == {})
    sink.send_signal(signal.SIGCONT)
    eventually(lambda: routes(site) == {"gw": 2})


def test_it_runs_without_uvloop(site):
    (site.folder / "uvloop.py").write_text("open('asked', 'w').close(); raise ImportError")
    source, _ = pair(site)
    source.terminate()
    assert source.wait() == 0
    assert (site.folder / "asked").exists()


def test_bad_input_is_one_line_and_exit_2(site):
    agent = site.agent("a", flags=["--neighbours=absent.toml"])
    assert agent.wait() == 2
    assert site.log(agent) == "fairhop-agent: cannot read absent.toml: No such file or directory\n"


def test_an_agent_loads_no_heavy_library():
    script = "import sys, agent.config.options, agent.runtime.daemon; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "agent.runtime.daemon" in loaded
    assert not {"coordinator", "networkx", "numpy", "aiohttp", "rich", "yaml"} & set(loaded)
