import pytest

from coordinator.testbed.netns.namespace import missing
from tests import needs


@pytest.fixture(autouse=True)
def _namespaces():
    needs.that(not missing(), f"needs {missing()}")
