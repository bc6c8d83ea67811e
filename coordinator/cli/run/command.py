"""The course of a run."""

import argparse
import asyncio
import json
import shlex
import signal
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, cast

from agent.common import loop
from agent.common.errors import FairhopError
from coordinator.analysis.canvas import plot_file
from coordinator.analysis.central import verify
from coordinator.cli.options import topology_from
from coordinator.cli.run import report
from coordinator.cli.run.arguments import options_from
from coordinator.cli.run.progress import ProgressLine
from coordinator.cli.run.result import Result
from coordinator.testbed import choice, scenario
from coordinator.testbed.capture.writer import Capture
from coordinator.testbed.output import Output
from coordinator.testbed.player import Player
from coordinator.testbed.timeline.recorder import Recorder
from coordinator.topology import Topology, export
from coordinator.topology.flows import Flows

if TYPE_CHECKING:
    from coordinator.testbed.console import Console
    from coordinator.testbed.real import RealTestbed

Writer = Callable[[Topology, Flows], None]


def main(args: argparse.Namespace) -> int:
    run = _Run(args)
    result = loop.run(run.network())
    if result is None:
        return 128 + run.signal
    if not args.keep:
        run.conclude(result)
    return 1 if result.failures else 0


class _Run:
    def __init__(self, args: argparse.Namespace) -> None:
        """Everything that can be refused is refused here, before a process starts."""
        options = options_from(args)
        self._writers: list[Writer] = [export.exporter(path) for path in args.export]
        if args.plot and args.timeline:
            plot_file(args.plot)
        elif args.plot:
            self._writers.append(import_module("coordinator.analysis.plots").plotter(args.plot))
        topology = topology_from(args)
        if args.hello is None and (hello_s := choice.default_hello_s(args.testbed, topology)) > 1:
            print(f"note: hellos every {hello_s:g} s, as the cores are crowded", file=sys.stderr)
            options = replace(options, hello_s=hello_s)
        self._steps = scenario.read(args.scenario, topology) if args.scenario else None
        self._testbed = choice.make(args.testbed, topology, options)
        self._timeout_s = args.timeout or choice.default_timeout_s(topology, options)
        self._notes = scenario.vet(self._steps or [], self._testbed)
        self._console: Console | None = None
        if args.keep:
            from coordinator.testbed import console

            self._console = console.Console(cast("RealTestbed", self._testbed))
        timeline, capture = (path and Output(path) for path in (args.timeline, args.pcap))
        self._outputs: list[Output] = [output for output in (timeline, capture) if output]
        if timeline:
            self._testbed.recorder = Recorder(timeline.write, args.testbed, topology)
        if capture:
            self._testbed.capture = Capture(capture.write, topology)
        self._args = args
        self._line = ProgressLine()
        self.signal = 0  # the one that ended the run

    async def network(self) -> Result | None:
        """All that needs the network up. None if a signal came before the result."""
        interrupted = asyncio.create_task(self._interruption())
        work = asyncio.create_task(self._play())
        try:
            await asyncio.wait([work, interrupted], return_when=asyncio.FIRST_COMPLETED)
            if not work.done():
                work.cancel()
                await asyncio.wait([work])
                return None
            result = work.result()
            if self._console:
                self._console.watch()
                self._line.clear()
                await asyncio.to_thread(self.conclude, result)  # the coordinator must keep serving
                self._say("The network stays up until Ctrl-C.")
                await interrupted
                for failure in self._save():
                    result.failures.append(failure)
                    self._say(f"fairhop: {failure}")
            return result
        finally:
            self._line.begin("Cleaning up")
            await self._testbed.close()
            for output in self._outputs:
                output.close()
            self._line.clear()
            interrupted.cancel()

    async def _interruption(self) -> None:
        """Return on the first signal. Later ones do nothing, so cleaning up runs to its end."""
        caught: asyncio.Queue[int] = asyncio.Queue()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(number, caught.put_nowait, number)
        self.signal = await caught.get()

    async def _play(self) -> Result:
        testbed = self._testbed
        for note in self._notes:
            self._say(f"note: {note}")
        self._line.begin(f"Starting {len(testbed.topology.nodes):,} agents")
        await testbed.open()
        if testbed.options.http:
            self._introduce(cast("RealTestbed", testbed))
        player = Player(
            testbed,
            self._timeout_s,
            note=lambda text: self._say(f"note: {text}"),
            begin=self._line.begin,
            watch=self._line.update if self._line.visible else None,
        )
        last = await player.run(self._steps or [])
        first, *steps = player.stages
        result = Result(self._args.testbed, first, last, None if self._steps is None else steps)
        if not result.last.settled:
            result.failures.append(
                f"not settled in {self._timeout_s:g} s{player.awaited}: "
                f"{result.last.outcome.progress.waiting_for}; --timeout allows longer"
            )
        elif seconds := self._args.traffic:
            self._line.begin(f"Sending traffic for {seconds:g} s")
            traffic = import_module("coordinator.testbed.traffic")
            result.traffic = await traffic.measure(testbed, seconds)
        result.failures += self._save()
        return result

    def _save(self) -> list[str]:
        """Bring the timeline and the capture up to date, and return what went wrong."""
        self._testbed.catch_up()
        failures = []
        for output in self._outputs:
            try:
                output.flush()
            except FairhopError as error:
                failures.append(str(error))
        return failures

    def _introduce(self, testbed: "RealTestbed") -> None:
        url, key_file = str(testbed.coordinator.url), shlex.quote(str(testbed.key_file))
        self._say(f"Dashboard: {url}")
        self._say("For `fairhop status`, `set` and `drain` in another shell:")
        self._say(f"    export FAIRHOP_API={shlex.quote(url)} FAIRHOP_KEY_FILE={key_file}")
        if self._console:
            self._say(f"Dashboard with controls: {url}/#token={self._console.token}")

    def conclude(self, result: Result) -> None:
        """Check, save and print the result. A failure of the first two does not lose it."""
        last, args = result.last, self._args
        if args.verify and last.settled:
            self._line.begin("Verifying")
            result.verified = _attempt(verify, result)
        if last.settled:
            for write in self._writers:
                _attempt(write, result)
        elif self._writers:
            self._say("note: flows that have not settled are not exported or plotted")
        if args.plot and args.timeline:
            self._line.begin("Drawing")
            history = import_module("coordinator.testbed.timeline.history")
            _attempt(lambda *_: history.Timeline.read(args.timeline).plot(args.plot), result)
        self._line.clear()
        if args.json:
            print(json.dumps(result.to_json()), flush=True)
        else:
            print(report.text(result, every_node=args.all), flush=True)
        if last.settled and last.metrics.unrouted:
            self._say(f"warning: {report.undelivered(last.topology, last.metrics.unrouted)}")
        for caveat in result.caveats:
            self._say(f"warning: {caveat}")
        for failure in result.failures:
            self._say(f"fairhop: {failure}")

    def _say(self, line: str) -> None:
        self._line.clear()
        print(line, file=sys.stderr, flush=True)


def _attempt(action: Writer, result: Result) -> bool:
    try:
        action(result.last.topology, result.last.flows)
    except FairhopError as error:
        result.failures.append(str(error))
        return False
    return True
