"""The coordinator's parts, put together."""

import socket
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from agent.common import address
from agent.common.address import Endpoint
from agent.common.keys import Keyring
from coordinator.server.amender import Amender
from coordinator.server.atlas import Atlas
from coordinator.server.bootstrap import Bootstrap
from coordinator.server.editor import Editor
from coordinator.server.registry import Registry
from coordinator.server.state import SavedState, Store
from coordinator.topology.model import Topology

if TYPE_CHECKING:
    from aiohttp.web import Application


class Coordinator:
    """With `http=None` there is no API, and no web library is loaded.

    Without a `topology` it learns the map from agents that discover their neighbours.
    `reread` reads the topology file again. `store` keeps accepted changes over restarts.
    """

    def __init__(
        self,
        topology: Topology | None,
        keyring: Keyring,
        *,
        listen: str | socket.socket = "127.0.0.1:0",
        http: str | None = None,
        gather_s: float = 0.0,
        insecure: bool = False,
        reread: Callable[[], Topology] | None = None,
        store: Store | None = None,
        http_names: Sequence[str] = (),
    ) -> None:
        self.registry: Registry
        self.editor: Editor | Amender
        if topology is None:
            self.registry = atlas = Atlas()
            self.editor = Amender(atlas, store)
        else:
            state = store.resume(topology) if store else SavedState.of(topology)
            self.registry = Registry(state.topology, revision=state.revision, gather_s=gather_s)
            self.editor = Editor(self.registry, state, store, reread)
        self.bootstrap = Bootstrap(self.registry, keyring)
        self.keyring = keyring
        self.address = ""  # where agents join
        self.url: str | None = None
        self.extend: Callable[[Application], None] | None = None  # adds a testbed's routes
        self._listen = listen
        self._http = http
        self._http_names = http_names
        self._secured = insecure or bool(keyring.keys)
        self._opened = AsyncExitStack()

    async def open(self) -> None:
        self._opened.callback(self.registry.close)
        self._opened.push_async_callback(self.bootstrap.close)
        sock = self._listen
        if isinstance(sock, str):
            sock = self._bind(sock, address.COORDINATOR_PORT)
        self.address = str(address.local(sock))
        await self.listen(sock)
        if self._http is not None:
            from coordinator.server.api import Api, serving

            sock = self._bind(self._http, address.HTTP_PORT)
            host, port = address.local(sock)
            reachable = "127.0.0.1" if address.is_wildcard(host) else host
            self.url = f"http://{Endpoint(reachable, port)}"
            names = self._http_names if self._http_names or address.is_loopback(host) else None
            api = Api(self.registry, self.editor, self.bootstrap.refused, self.keyring, names)
            await self._opened.enter_async_context(serving(api, sock, self.extend))

    async def listen(self, sock: socket.socket) -> None:
        """Let agents join through one more listening socket."""
        await self.bootstrap.listen(sock)

    async def close(self) -> None:
        await self._opened.aclose()

    def _bind(self, text: str, default_port: int) -> socket.socket:
        sock = address.listen_tcp(address.parse(text, default_port))
        return address.require_key(sock, secured=self._secured)
