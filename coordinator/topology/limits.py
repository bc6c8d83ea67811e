"""Refusing a file that is past the limits by counting in its text, before anything is built."""

import re
from collections.abc import Iterable
from itertools import islice

from agent.common.errors import InputError
from coordinator.topology.model import MAX_LINKS, MAX_NODES, check_size

MAX_CONTAINERS = 4 * MAX_LINKS  # lists and mappings: a link may have a few of its own
_IDS_A_NODE = 4  # a map may repeat a node, or give its parts ids too


def count(pattern: str, text: str, most: int = MAX_LINKS) -> int:
    """How often a pattern occurs, as far as one more than `most`."""
    return sum(1 for _ in islice(re.finditer(pattern, text), most + 1))


def check_document(text: str) -> None:
    """For JSON, YAML and TOML, whatever their dialect."""
    links = count(r"source[\"']? *+[:=]", text)
    ids = count(r"id(?<![\w-]id)[\"']? *+[:=]", text, links + _IDS_A_NODE * MAX_NODES)
    check_size((ids - links + _IDS_A_NODE - 1) // _IDS_A_NODE, links)
    if text.count("{") + text.count("[") > MAX_CONTAINERS:
        raise InputError(f"more than {MAX_CONTAINERS:,} lists and mappings, which is the limit")


def check_pairs(pairs: Iterable[tuple[object, object]]) -> None:
    """For links that go both ways, or may."""
    seen: set[tuple[object, object]] = set()
    for a, b in pairs:
        seen.update(((a, b), (b, a)))
        if len(seen) > MAX_LINKS:
            check_size(0, len(seen))
