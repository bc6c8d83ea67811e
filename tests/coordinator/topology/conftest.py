import json

import pytest

from agent.common.errors import InputError
from coordinator.topology import load


class Reading:
    """What came of one file, in forms that are short to assert on."""

    def __init__(self, loaded):
        self.topology = loaded.topology
        self.notes = "\n".join(loaded.notes)
        self.nodes = {node.id: node for node in self.topology.nodes}
        self.sinks = {node.id for node in self.topology.nodes if node.sink}
        self.costs = {(link.source, link.target): link.cost for link in self.topology.links}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, dict):
            content = json.dumps(content)
        path = tmp_path / "input"  # no suffix: formats are recognised by content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Reading(load(path, **options))

    return read


@pytest.fixture
def refusal(read):
    def refusal(content, **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        message = str(caught.value)
        assert message.isprintable()
        return message

    return refusal
