"""The simulator as a testbed. Its results are in virtual seconds; its timeouts are real."""

import asyncio
import math
import time
from collections.abc import Callable

from coordinator.convergence import Progress
from coordinator.testbed.base import Options, Outcome, Testbed
from coordinator.testbed.sim.mesh import Build, MeshSimulation
from coordinator.testbed.sim.observer import Observer
from coordinator.testbed.sim.simulation import BASE_DELAY_S, Simulation
from coordinator.testbed.timeline.recorder import Recorder
from coordinator.topology.model import Topology

_SLICE_S = 0.05  # of real time, between turns of the event loop


class SimTestbed(Testbed):
    def __init__(self, topology: Topology, options: Options) -> None:
        super().__init__(topology, options)
        self.simulation = (
            MeshSimulation(topology, options, lambda name: Build(discovers=True))
            if options.discover
            else Simulation(topology, options)
        )
        self._since = 0.0

    @property
    def now(self) -> float:
        return self.simulation.now

    async def open(self) -> None:
        trace = self.options.log_level == "debug"
        if self.recorder or self.capture or trace:
            self.simulation.observer = Observer(self.recorder, self.capture, trace)
        self._apply(self.simulation.start_all)

    async def close(self) -> None:
        """A simulation leaves nothing behind."""

    async def settle(
        self,
        timeout_s: float,
        watch: Callable[[Progress], None] | None = None,
        until: float = math.inf,
    ) -> Outcome:
        sim = self.simulation
        give_up, pause_at = time.monotonic() + timeout_s, 0.0
        routed_at: float | None = None
        seen, look_at = -1, 0.0
        while not (settled := sim.settled()):
            if routed_at is None and sim.route_changes != seen and sim.now >= look_at:
                seen, look_at = sim.route_changes, sim.now + BASE_DELAY_S / 2
                routed_at = sim.now if sim.routed() else None
            if sim.now >= until:
                return Outcome.overtaken(self._elapsed(routed_at))
            if (real := time.monotonic()) >= pause_at:
                if real >= give_up:
                    break
                if watch:
                    count = len(sim.nodes)
                    done = count - sim.unsettled
                    watch(Progress(count, done, routed_at is not None, "the agents are at work"))
                await asyncio.sleep(0)
                pause_at = real + _SLICE_S
            sim.step(until)
        if settled:
            self.record(Recorder.settled)
        optimal_at = sim.changed_at if settled else None
        if optimal_at is not None and (routed_at is None or routed_at > optimal_at):
            routed_at = optimal_at
        return Outcome(
            progress=sim.progress(),
            routed_s=self._elapsed(routed_at),
            optimal_s=self._elapsed(optimal_at),
            reports=sim.reports(),
            counters=sim.counters(),
        )

    async def advance(self, until: float) -> None:
        sim, pause_at = self.simulation, 0.0
        while sim.now < until:
            if (real := time.monotonic()) >= pause_at:
                await asyncio.sleep(0)
                pause_at = real + _SLICE_S
            sim.step(until)

    async def kill(self, node: str) -> None:
        self._apply(lambda: self.simulation.kill(node))
        self.record(lambda recorder, t: recorder.stopped(t, node))

    async def stop(self, node: str) -> None:
        self._apply(lambda: self.simulation.stop(node))
        self.record(lambda recorder, t: recorder.stopped(t, node))

    async def start(self, node: str) -> None:
        self._apply(lambda: self.simulation.start(node))

    async def pause(self, node: str) -> None:
        self._apply(lambda: self.simulation.pause(node))
        self.record(lambda recorder, t: recorder.paused(t, node))

    async def resume(self, node: str) -> None:
        self._apply(lambda: self.simulation.resume(node))
        self.record(lambda recorder, t: recorder.resumed(t, node))

    async def cut(self, a: str, b: str, *, one_way: bool = False) -> None:
        self._apply(lambda: self.simulation.cut(a, b, both_ways=not one_way))

    async def heal(self, a: str, b: str) -> None:
        self._apply(lambda: self.simulation.heal(a, b))

    async def change(self, topology: Topology) -> None:
        self.topology = topology
        self._apply(lambda: self.simulation.change(topology))

    def _apply(self, action: Callable[[], None]) -> None:
        self._since = self.simulation.now
        action()
        self.faults = self.simulation.faults()
        self.paused, self.blocked = set(self.simulation.paused), self.simulation.blocked

    def _elapsed(self, moment: float | None) -> float | None:
        return None if moment is None else round(max(0.0, moment - self._since), 6)
