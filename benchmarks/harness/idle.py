"""Start the processes of `fairhop run FILE` in the same way, but with no links, and end them."""

import sys

from agent.common import loop
from coordinator.testbed.base import Options
from coordinator.testbed.processes import ProcessTestbed
from coordinator.topology import load


async def main(path: str) -> None:
    async with ProcessTestbed(load(path).topology.model_copy(update={"links": ()}), Options()):
        pass


if __name__ == "__main__":
    loop.run(main(sys.argv[1]))
