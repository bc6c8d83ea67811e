"""The datagrams of a cold start when every rate is a thousand times larger.

On the paper's field with 15 sources, in the simulator. Each run draws another.
"""

from argparse import Namespace
from collections.abc import Iterator
from statistics import median

from benchmarks.harness.row import Row
from benchmarks.harness.simulated import cold_start_datagrams
from coordinator.topology.generate import field


def measure(args: Namespace) -> Iterator[Row]:
    nodes = 7 if args.quick else 50
    for alpha in 1.5, 2:
        small, large = (
            median(
                cold_start_datagrams(
                    field(nodes, sources=nodes * 3 // 10, rate=rate, alpha=alpha, seed=seed), seed
                )
                for seed in range(args.runs)
            )
            for rate in (1, 1000)
        )
        yield Row(f"datagrams at rate 1,000, alpha {alpha}", large, "", small, "rate 1", 5)
