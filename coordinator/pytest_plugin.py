"""The `fairhop_network` fixture. pytest loads this on every start, so it imports little."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from coordinator.testing import Network


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("fairhop").addoption(
        "--fairhop-testbed",
        default="processes",
        metavar="NAME",
        help="where fairhop_network runs its networks: processes (default), sim, docker or netns",
    )


@pytest.fixture
def fairhop_network(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Network"]]:
    """Call it like `coordinator.testing.Network`. The network runs until the test ends."""
    from coordinator.testing import Network

    with ExitStack() as running:

        def start(topology: Any, **options: Any) -> Network:
            options.setdefault("testbed", request.config.getoption("--fairhop-testbed"))
            return running.enter_context(Network(topology, **options))

        yield start
