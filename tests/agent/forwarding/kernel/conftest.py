from contextlib import ExitStack

import pytest

from coordinator.testbed.netns.namespace import missing
from tests import needs
from tests.agent.forwarding.kernel.site import Site


@pytest.fixture
def site(tmp_path):
    """Wires up the given links. The agents are the test's to start."""
    needs.that(not missing(), f"needs {missing()}")
    with ExitStack() as stack:
        yield lambda links: Site(links, tmp_path, stack)
