"""Asking the agents on this host directly, for `fairhop status --local`."""

import json
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

from agent.common.errors import FairhopError, InputError
from agent.common.validation import show, suggestion
from agent.model.report import Report
from agent.runtime.local import NAME, PATIENCE_S, VERSION
from coordinator.server import overview

Document = dict[str, Any]


def nodes(name: str | None) -> list[Document]:
    """Every node that runs here, or the one that is named."""
    answers = [answer for address in _addresses() if (answer := _ask(address)) is not None]
    if not answers:
        raise FairhopError("no agent runs on this host")
    if not any(answers):
        raise FairhopError("only root and the agent's own user may see its status")
    found = [_completed(node) for answer in answers if answer for node in _parsed(answer)]
    named = [node for node in found if name in (None, node["id"])]
    if name and not named:
        hint = suggestion(name, (node["id"] for node in found))
        raise InputError(f"no node {show(name)} runs on this host{hint}")
    return sorted(named, key=lambda node: node["id"])


def _addresses() -> set[str]:
    try:
        words = Path("/proc/net/unix").read_text(errors="replace").split()
    except OSError:
        raise InputError("--local needs Linux; elsewhere, give the agent --status-file") from None
    return {"\0" + word[1:] for word in words if word.startswith(f"@{NAME}")}


def _ask(address: str) -> bytes | None:
    """None if the agent has just ended, and nothing if it refuses this user."""
    with socket.socket(socket.AF_UNIX) as sock, suppress(ConnectionError):
        sock.settimeout(PATIENCE_S)
        try:
            sock.connect(address)
            with sock.makefile("rb") as stream:
                return stream.read()
        except TimeoutError:
            raise FairhopError(f"an agent gave no answer within {PATIENCE_S:g} s") from None
    return None


def _parsed(answer: bytes) -> list[Document]:
    with suppress(ValueError):
        match json.loads(answer):
            case {"version": version, "nodes": list(found)} if version == VERSION:
                return found
    raise FairhopError("an agent on this host is of another version than this command")


def _completed(node: Document) -> Document:
    report = node["report"] and Report.model_validate(node["report"])
    state = overview.phase(report) if report else "waiting for its table"
    return node | {"state": state, "mistakes": overview.own_mistakes(report, node["forwarding"])}
