"""The HTTP side of the coordinator: the page, the JSON API, health and metrics."""

import asyncio
import json
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, generate_latest

from agent.common import address, logs
from agent.common.errors import FairhopError, InputError
from agent.common.keys import Keyring
from agent.common.validation import show, validate
from agent.model.table import Frozen
from coordinator.server import overview
from coordinator.server.amender import Amender
from coordinator.server.editor import Editor
from coordinator.server.metrics import NetworkCollector
from coordinator.server.registry import Registry
from coordinator.server.signing import Guard, Unauthorised, digest
from coordinator.topology import load, to_native
from coordinator.topology.change import Change

DASHBOARD = Path(__file__).with_name("dashboard")
LONG_POLL_S = 10.0
REFRESH_GAP_S = 0.1  # anyone may ask for fresh reports, so the agents are asked at a bounded rate
MAX_BODY_BYTES = 256 << 20
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Reload(Frozen):
    topology: dict[str, Any] | None = None
    discard: bool = False


class _Slow:
    """A document that is made in a thread, one at a time, and kept while its key holds."""

    def __init__(self, make: Callable[..., overview.Document]) -> None:
        self._make = make
        self._turn = asyncio.Lock()
        self._key: object = None
        self._document: overview.Document = {}

    async def respond(self, key: object, *arguments: object) -> web.Response:
        async with self._turn:
            if key != self._key:
                self._document = await asyncio.to_thread(self._make, *arguments)
                self._key = key
            return web.json_response(self._document)


class Api:
    def __init__(
        self,
        registry: Registry,
        editor: Editor | Amender,
        refused: Counter[str],
        keyring: Keyring,
        names: Sequence[str] | None = None,
    ) -> None:
        """It answers to IP addresses, localhost and `names`; with None, to every name."""
        self._names = None if names is None else {name.lower() for name in names}
        self._registry = registry
        self._editor = editor
        self._refused = refused
        self._keyring = keyring
        self._guard = Guard(keyring)
        self._metrics = CollectorRegistry()
        self._metrics.register(NetworkCollector(registry, refused))
        self._refreshing = asyncio.Lock()
        self._refreshed_at = 0.0
        self._baseline = _Slow(overview.baseline)
        self._layout = _Slow(overview.layout)

    def application(self) -> web.Application:
        app = web.Application(
            middlewares=[_as_json, self._check_host], client_max_size=MAX_BODY_BYTES
        )
        app.add_routes(
            [
                web.get("/", self.page),
                web.get(r"/static/{name:[\w-]+\.\w+}", self.page),
                web.get("/healthz", self.health),
                web.get("/metrics", self.metrics),
                web.get("/api/v1/topology", self.topology),
                web.get("/api/v1/progress", self.progress),
                web.get("/api/v1/network", self.network),
                web.get("/api/v1/node", self.node),
                web.get("/api/v1/reports", self.reports),
                web.get("/api/v1/minimum-cost", self.minimum_cost),
                web.get("/api/v1/layout", self.layout),
                web.get("/api/v1/nonce", self.nonce),
                web.post("/api/v1/set", self.set),
                web.post("/api/v1/reload", self.reload),
            ]
        )
        return app

    async def page(self, request: web.Request) -> web.StreamResponse:
        return web.FileResponse(DASHBOARD / request.match_info.get("name", "index.html"))

    async def health(self, request: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def metrics(self, request: web.Request) -> web.Response:
        kind = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(self._metrics), headers={"Content-Type": kind})

    async def topology(self, request: web.Request) -> web.Response:
        return web.json_response(to_native(self._registry.topology))

    async def progress(self, request: web.Request) -> web.Response:
        await self._await_news(request)
        registry = self._registry
        return web.json_response({"version": registry.version} | overview.progress(registry))

    async def network(self, request: web.Request) -> web.Response:
        await self._await_news(request)
        return web.json_response(overview.network(self._registry))

    async def node(self, request: web.Request) -> web.Response:
        name = request.query.get("id", "")
        if _wants_fresh(request):
            await self._refresh([name])
        try:
            return web.json_response(overview.node(self._registry, name))
        except InputError as error:
            return _error(404, error)

    async def reports(self, request: web.Request) -> web.Response:
        await self._await_news(request)
        reports = {name: report.model_dump() for name, report in self._registry.reports.items()}
        return web.json_response({"version": self._registry.version, "reports": reports})

    async def minimum_cost(self, request: web.Request) -> web.Response:
        topology, faults = self._registry.topology, overview.faults(self._registry)
        return await self._baseline.respond((self._registry.revision, faults), topology, faults)

    async def layout(self, request: web.Request) -> web.Response:
        return await self._layout.respond(self._registry.revision, self._registry.topology)

    async def nonce(self, request: web.Request) -> web.Response:
        return web.json_response({"nonce": self._guard.nonce()})

    async def set(self, request: web.Request) -> web.Response:
        change = validate(Change, await self._signed_body(request), "the change")
        return web.json_response((await self._editor.set(change)).model_dump())

    async def reload(self, request: web.Request) -> web.Response:
        order = validate(Reload, await self._signed_body(request), "the request")
        edited = None
        if order.topology is not None:
            edited = (await asyncio.to_thread(load, order.topology)).topology
        receipt = await self._editor.reload(edited, discard=order.discard)
        return web.json_response(receipt.model_dump())

    @web.middleware
    async def _check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Any web page can make its own name resolve to loopback, and would then read all this."""
        host = _host(request)
        if self._names is None or host in self._names or _is_own(host):
            return await handler(request)
        self._refused["api"] += 1
        cause = f"this coordinator does not answer to the name {show(host)}; see --http-name"
        if request.method == "POST":
            raise Unauthorised(cause)
        return _error(403, cause)

    async def _signed_body(self, request: web.Request) -> object:
        try:
            # Without a key, any web page whose name resolves to this host could sign a call.
            if not (self._keyring.keys or _is_own(_host(request))):
                raise Unauthorised("without a key, call the coordinator by its IP address")
            promised = self._guard.admit(request.headers.get("Authorization", ""), request.path)
            body = await request.read()
            if digest(body) != promised:
                raise Unauthorised("the body is not the one that was signed")
        except Unauthorised as error:
            self._refused["api"] += 1
            logs.get().warning("refused a call from %s: %s", request.remote, error)
            raise
        try:
            return json.loads(body)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the body is not JSON: {error}") from None

    async def _await_news(self, request: web.Request) -> None:
        if request.query.get("after") == str(self._registry.version):
            with suppress(TimeoutError):
                await asyncio.wait_for(self._registry.changed(self._registry.version), LONG_POLL_S)
        if _wants_fresh(request):
            await self._refresh(None)

    async def _refresh(self, nodes: list[str] | None) -> None:
        clock = asyncio.get_running_loop().time
        async with self._refreshing:
            await asyncio.sleep(self._refreshed_at + REFRESH_GAP_S - clock())
            await self._registry.refresh(nodes)
            self._refreshed_at = clock()


@asynccontextmanager
async def serving(
    api: Api, sock: socket.socket, extend: Callable[[web.Application], None] | None = None
) -> AsyncIterator[None]:
    app = api.application()
    if extend:
        extend(app)
    # A long poll is not worth waiting for at shutdown.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
    try:
        await runner.setup()
        await web.SockSite(runner, sock).start()
        yield
    finally:
        await runner.cleanup()
        sock.close()


@web.middleware
async def _as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Every failure becomes {"error": "one line"}."""
    try:
        response = await handler(request)
    except Unauthorised as error:
        response = _error(401, error)
        response.headers["WWW-Authenticate"] = "Fairhop"
    except FairhopError as error:
        response = _error(400 if isinstance(error, InputError) else 500, error)
    except web.HTTPError as error:
        response = _error(error.status, error.reason.lower())
    response.headers.update(HEADERS)
    return response


def _error(status: int, cause: object) -> web.Response:
    return web.json_response({"error": str(cause)}, status=status)


def _host(request: web.Request) -> str:
    try:
        written = request.headers.get("Host", "localhost")
        return address.parse(written, address.HTTP_PORT).host.lower().removesuffix(".")
    except InputError:
        raise InputError("the Host header is malformed") from None


def _is_own(host: str) -> bool:
    """Whether no web page of a stranger can have this host."""
    return host == "localhost" or host.endswith(".localhost") or bool(address.literal(host))


def _wants_fresh(request: web.Request) -> bool:
    return request.query.get("fresh") in ("1", "true")
