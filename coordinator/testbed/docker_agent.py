"""What a container of the docker testbed runs: an agent, on links as bad as the options ask for.

Its arguments are a file that appears once its links are set up, and then the agent's configuration,
the impairment and the witnessing, each as JSON.
"""

import asyncio
import json
import signal
import sys
import time
from pathlib import Path
from typing import Any

from agent.common import heap, logs, loop
from agent.common.keys import Keyring
from agent.config.schema import Config
from agent.runtime.daemon import Daemon
from coordinator.testbed.impairment import Impairment
from coordinator.testbed.witness import Witness, Witnessing


async def _serve(config: Config, impairment: Impairment, witnessing: dict[str, Any] | None) -> int:
    logs.setup(config.log_format, config.log_level)
    daemon = Daemon(config, Keyring(config.key_file), impairment.wrap)
    if witnessing:
        Witness(daemon.agent, Witnessing(**witnessing))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, daemon.ended.cancel)
    await daemon.open()
    tidying = asyncio.create_task(heap.keep_flat())
    await asyncio.wait([daemon.ended])
    tidying.cancel()
    if failure := not daemon.ended.cancelled() and daemon.ended.result():
        logs.get(config.id).error("%s", failure)
    await daemon.close(clean=not failure)
    return 1 if failure else 0


if __name__ == "__main__":
    config, impairment, witnessing = map(json.loads, sys.argv[2:])
    while not Path(sys.argv[1]).exists():
        time.sleep(0.01)
    sys.exit(loop.run(_serve(Config(**config), Impairment(**impairment), witnessing)))
