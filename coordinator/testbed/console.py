"""What the dashboard can do on a network that `fairhop run --keep` holds: play steps, and see the
last minutes.

A step needs the token, in a header. A page of another origin cannot send that header without
asking first, and is never given leave. No cookie is involved, so there is nothing to ride on.
"""

import asyncio
import json
import math
import secrets
import time
from collections import deque
from typing import NamedTuple

from aiohttp import web

from agent.common.errors import InputError
from agent.common.validation import validate
from coordinator.analysis.carried import Yardstick
from coordinator.analysis.central import without
from coordinator.testbed.real import RealTestbed
from coordinator.testbed.scenario import Step, play

WINDOW_S = 300
SAMPLE_S = 0.2
REST = 10  # after judging the routes, leave the CPU to the agents for so many times as long
MAX_EVENTS = 200
MAX_STEP_BYTES = 1 << 16


class _Sample(NamedTuple):
    t: float
    gap: float | None  # None while units are lost
    routed: float


class Console:
    def __init__(self, testbed: RealTestbed) -> None:
        self.token = secrets.token_urlsafe(24)
        self._testbed = testbed
        self._samples: deque[_Sample] = deque(maxlen=round(WINDOW_S / SAMPLE_S))
        self._events: deque[dict[str, object]] = deque(maxlen=MAX_EVENTS)
        self._wanted = asyncio.Event()
        testbed.extend = self._extend
        testbed.on_step = self._note

    def watch(self) -> None:
        """Judging routes takes CPU time from the agents, so it waits for this or for a page."""
        self._wanted.set()

    def _extend(self, app: web.Application) -> None:
        async def advertise(request: web.Request, response: web.StreamResponse) -> None:
            response.headers["Fairhop-Testbed"] = "1"

        async def begin(app: web.Application) -> None:
            self._sampler = asyncio.create_task(self._sample())

        async def end(app: web.Application) -> None:
            self._sampler.cancel()

        app.router.add_get("/api/v1/testbed", self._state)
        app.router.add_post("/api/v1/testbed/step", self._step)
        app.on_response_prepare.append(advertise)
        app.on_startup.append(begin)
        app.on_cleanup.append(end)

    async def _state(self, request: web.Request) -> web.Response:
        self.watch()
        testbed = self._testbed
        return web.json_response(
            {
                "now": testbed.now,
                "window": WINDOW_S,
                "samples": list(self._samples),
                "events": list(self._events),
                "dead": sorted(testbed.faults.dead - testbed.paused),
                "cut": sorted(testbed.blocked),
            }
        )

    async def _step(self, request: web.Request) -> web.Response:
        here = f"{request.scheme}://{request.host}"
        if request.headers.get("Origin", here) != here:
            return _refusal(403, "a page of another origin may change nothing")
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not secrets.compare_digest(given, f"Bearer {self.token}".encode()):
            return _refusal(403, "open the address with the token that `fairhop run` printed")
        try:
            body = json.loads(await request.clone(client_max_size=MAX_STEP_BYTES).read())
        except (ValueError, RecursionError) as error:
            raise InputError(f"the body is not JSON: {error}") from None
        step = validate(Step, body, "the step")
        if step.at is not None:
            raise InputError("the step: it is played now, so leave out at")
        # A page that goes away must not leave a step half played.
        return web.json_response({"changed": await asyncio.shield(play(step, self._testbed))})

    def _note(self, step: Step) -> None:
        self._events.append({"t": self._testbed.now, "text": str(step)})

    async def _sample(self) -> None:
        await self._wanted.wait()
        testbed, registry = self._testbed, self._testbed.coordinator.registry
        situation = version = yardstick = None
        while True:
            began = time.process_time()
            if yardstick is None or situation != (registry.revision, testbed.faults):
                situation, version = (registry.revision, testbed.faults), None
                yardstick = Yardstick(without(registry.topology, testbed.faults))
            if version != registry.version:
                version, now = registry.version, testbed.now
                routes = {name: report.routes for name, report in registry.reports.items()}
                gap = await asyncio.to_thread(yardstick.gap, routes)
                routed = yardstick.reach(routes).routed
                self._samples.append(_Sample(now, gap if gap < math.inf else None, routed))
            await asyncio.sleep(max(SAMPLE_S, REST * (time.process_time() - began)))


def _refusal(status: int, reason: str) -> web.Response:
    return web.json_response({"error": reason}, status=status)
