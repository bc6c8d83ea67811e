"""What a container of the docker testbed runs: an agent, on links as bad as the options ask for.

Its arguments are the agent's configuration and the impairment, each as JSON.
"""

import json
import sys

from agent.config.schema import Config
from agent.runtime import daemon
from coordinator.testbed.impairment import Impairment

if __name__ == "__main__":
    config, impairment = map(json.loads, sys.argv[1:])
    daemon.run([Config(**config)], Impairment(**impairment).wrap)
