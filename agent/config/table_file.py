"""Neighbour tables on disk: one that an operator wrote, or the last one from the coordinator."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from agent.common import files
from agent.common.address import parse_destinations
from agent.common.errors import InputError
from agent.common.validation import show, validate
from agent.model.table import Amendment, Lane, Neighbour, Settings, Table

VERSION = 1


def read(path: Path, node: str | None = None) -> Table:
    return _table(_document(path), path, node)


def read_saved(path: Path, node: str) -> Table | Amendment:
    document = _document(path)
    if "amendment" in document:
        return validate(Amendment, document["amendment"], str(path))
    return _table(document, path, node)


def _document(path: Path) -> dict[str, Any]:
    document = files.read_mapping(path)
    if (version := document.pop("version", VERSION)) != VERSION:
        raise InputError(f"{path} has version {show(version)}; this agent reads version {VERSION}")
    return document


def _table(document: dict[str, Any], path: Path, node: str | None) -> Table:
    if node is not None:
        document.setdefault("id", node)
    if "settings" in document:
        document["settings"] = validate(Settings, document["settings"], f"{path}: settings")
    if isinstance(document.get("neighbours"), list):
        document["neighbours"] = [_neighbour(entry, path) for entry in document["neighbours"]]
    table = validate(Table, _named(document), str(path))
    if node not in (None, table.id):
        raise InputError(f"{path} is the table of {show(table.id)}, not of {show(node)}")
    if table.settings.sink and table.settings.rate:
        raise InputError(f"{path}: a sink has no rate")
    return table


def save(path: Path, order: Table | Amendment) -> None:
    """A coordinator's table is saved as the first release did, so that one can go back to it."""
    saved = order.model_dump(exclude={"discover", "links"} if isinstance(order, Table) else None)
    document = {"version": VERSION} | (saved if isinstance(order, Table) else {"amendment": saved})
    path.parent.mkdir(parents=True, exist_ok=True)
    files.replace(path, json.dumps(document, indent=1) + "\n")


def saved_path(folder: Path, node: str) -> Path:
    """A file name that is safe for any id, and differs where ids differ only in case."""
    stem = re.sub(r"[^\w-]", "_", node, flags=re.ASCII)[:40]
    return folder / f"{stem}-{hashlib.sha256(node.encode()).hexdigest()[:12]}.json"


def _neighbour(entry: object, path: Path) -> Neighbour:
    """A neighbour without `lanes` has one link, with the `cost` and `capacity` beside its id."""
    place = f"{path}: neighbour {show(entry.get('id') if isinstance(entry, dict) else entry)}"
    if isinstance(entry, dict) and "lanes" not in entry:
        lane = {key: entry.pop(key) for key in Lane.model_fields if key in entry}
        entry["lanes"] = [validate(Lane, lane, place)]
    neighbour = validate(Neighbour, _named(entry), place)
    try:
        if neighbour.address is not None:
            parse_destinations(neighbour.address)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return neighbour


def _named(entry: object) -> object:
    if isinstance(entry, dict) and type(entry.get("id")) is int:
        return entry | {"id": str(entry["id"])}
    return entry
