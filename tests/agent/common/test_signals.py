"""A signal that comes while a daemon is still importing."""

import re
import signal
import sys
from pathlib import Path

import pytest

from tests import needs
from tests.live import Site, eventually


def guards_against_hangup(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    masks = re.findall(r"Sig(?:Blk|Cgt):\s*(\w+)", status)
    return [int(mask, 16) >> signal.SIGHUP - 1 & 1 for mask in masks]


@pytest.mark.parametrize(
    "command",
    [
        "agent --neighbours table.toml --bind 127.0.0.1:0",
        "coordinator coordinator --listen 127.0.0.1:0 --http 127.0.0.1:0",
    ],
)
def test_an_early_sighup_is_a_reload(tmp_path, command):
    needs.that(sys.platform == "linux", "needs /proc")
    (tmp_path / "table.toml").write_text("id = 'a'")
    with Site(tmp_path) as site:
        process = site.spawn(*command.split())
        blocked, _ = eventually(lambda: any(masks := guards_against_hangup(process)) and masks)
        assert blocked, "nothing guards it during the imports"
        process.send_signal(signal.SIGHUP)
        eventually(lambda: "reloading" in site.log(process))
        process.terminate()
        assert process.wait() == 0
