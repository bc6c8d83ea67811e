"""Calling a coordinator's API."""

import json
from typing import Any, Self

import aiohttp

from agent.common import address
from agent.common.errors import FairhopError, InputError
from agent.common.keys import Keyring
from coordinator.server.signing import authorization

CONNECT_S = 5.0
ANSWER_S = 120.0


class Unreachable(FairhopError):
    pass


class Client:
    def __init__(self, url: str, keyring: Keyring) -> None:
        if "://" not in url:
            url = f"http://{address.parse(url, address.HTTP_PORT)}"
        self._url = url.rstrip("/")
        self._keyring = keyring

    async def __aenter__(self) -> Self:
        timeout = aiohttp.ClientTimeout(total=ANSWER_S, connect=CONNECT_S)
        self._session = aiohttp.ClientSession(timeout=timeout)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._session.close()

    async def get(self, name: str, **query: str | int) -> dict[str, Any]:
        return await self._call("GET", f"/api/v1/{name}", params=query)

    async def post(self, name: str, document: dict[str, Any]) -> dict[str, Any]:
        path, body = f"/api/v1/{name}", json.dumps(document).encode()
        signature = authorization(self._keyring, (await self.get("nonce"))["nonce"], path, body)
        headers = {"Authorization": signature, "Content-Type": "application/json"}
        return await self._call("POST", path, data=body, headers=headers)

    async def _call(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        try:
            async with self._session.request(
                method, self._url + path, allow_redirects=False, **options
            ) as response:
                document: dict[str, Any] = await response.json()
        except (aiohttp.InvalidURL, aiohttp.NonHttpUrlClientError):
            raise InputError(f"{self._url!r} is no HTTP address") from None
        except (aiohttp.ClientResponseError, ValueError):
            raise InputError(
                f"{self._url} is not a coordinator's API, whose usual port is {address.HTTP_PORT}"
            ) from None
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = error.os_error if isinstance(error, aiohttp.ClientConnectorError) else error
            raise Unreachable(
                f"no coordinator answers at {self._url}: {address.reason(cause)}; see --api"
            ) from None
        if not response.ok:
            kind = InputError if response.status < 500 else FairhopError
            raise kind(document.get("error", response.reason))
        return document
