"""Each part of a statement has one writer."""

import sys
from collections import defaultdict
from dataclasses import fields
from pathlib import Path

from agent.protocol.link import Statement
from coordinator.experiments.chaos import chaos
from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from tests.networks import diamond


def test_only_its_owner_and_the_channel_write_a_part(monkeypatch):
    writers = defaultdict(set)

    def spy(part, name, value):
        code = sys._getframe(1).f_code
        if code.co_name != "__init__":
            writers[type(part)].add(Path(code.co_filename).name)
        object.__setattr__(part, name, value)

    kinds = [type(getattr(Statement(), part.name)) for part in fields(Statement)]
    for kind in kinds:
        monkeypatch.setattr(kind, "__setattr__", spy)
    referee = Referee(diamond(), Options())
    referee.simulation.start_all()
    referee.expect_optimum(diamond())
    for seed in range(4):
        chaos(seed, 6, lambda line: None)

    assert len(writers) >= 5
    for kind, files in writers.items():
        (owner,) = files - {"channel.py"}
        assert owner in kind.__doc__
