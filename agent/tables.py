"""Neighbour tables on disk: one that an operator wrote, or the last one from the coordinator."""

import hashlib
import json
import re
from pathlib import Path

from agent import files
from agent.address import parse_destinations
from agent.errors import InputError
from agent.table import Lane, Table
from agent.validation import show, validate

VERSION = 1


def read(path: Path, node: str | None = None) -> Table:
    document = files.read_mapping(path)
    if (version := document.pop("version", VERSION)) != VERSION:
        raise InputError(f"{path} has version {show(version)}; this agent reads version {VERSION}")
    if node is not None:
        document.setdefault("id", node)
    if isinstance(document.get("neighbours"), list):
        document["neighbours"] = [_spelt_out(entry, path) for entry in document["neighbours"]]
    table = validate(Table, _named(document), str(path))
    if node not in (None, table.id):
        raise InputError(f"{path} is the table of {show(table.id)}, not of {show(node)}")
    if table.settings.sink and table.settings.rate:
        raise InputError(f"{path}: a sink has no rate")
    for neighbour in table.neighbours:
        try:
            if neighbour.address is not None:
                parse_destinations(neighbour.address)
        except InputError as error:
            raise InputError(f"{path}: neighbour {show(neighbour.id)}: {error}") from None
    return table


def save(path: Path, table: Table) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    files.replace(path, json.dumps({"version": VERSION} | table.model_dump(), indent=1) + "\n")


def saved_path(folder: Path, node: str) -> Path:
    """A file name that is safe for any id, and differs where ids differ only in case."""
    stem = re.sub(r"[^\w-]", "_", node, flags=re.ASCII)[:40]
    return folder / f"{stem}-{hashlib.sha256(node.encode()).hexdigest()[:12]}.json"


def _spelt_out(entry: object, path: Path) -> object:
    """A neighbour without `lanes` has one link, with the `cost` and `capacity` beside its id."""
    if not isinstance(entry, dict) or "lanes" in entry:
        return _named(entry)
    lane = {key: entry.pop(key) for key in Lane.model_fields if key in entry}
    entry["lanes"] = [validate(Lane, lane, f"{path}: neighbour {show(entry.get('id'))}")]
    return _named(entry)


def _named(entry: object) -> object:
    if isinstance(entry, dict) and type(entry.get("id")) is int:
        return entry | {"id": str(entry["id"])}
    return entry
