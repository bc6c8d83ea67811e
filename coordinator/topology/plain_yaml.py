"""YAML without types or tags, and with a bound on what aliases expand to.

PyYAML parses it. Its BaseLoader would keep ids such as NO and 010 as text too, but lets a repeated
key win silently, ignores `<<`, and has no bound on nesting or aliases. So this builds the values.
"""

from collections.abc import Iterator
from typing import Any

import yaml

from agent.common.errors import InputError
from agent.common.invisible import invisible_cause
from agent.common.validation import show

MAX_DEPTH = 100
MAX_ALIASED_VALUES = 1_000_000

_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")
}


def parse_yaml(text: str) -> Any:
    try:
        events = yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        documents = _Builder(events).documents()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        reason = f"{error.problem}{invisible_cause(text)}"
        if "".join(text.split("\n")[line - 1 : line]).lstrip(" ").startswith("\t"):
            reason = "it is indented with a tab"
        raise InputError(f"line {line}: not valid YAML: {reason}") from None
    except yaml.YAMLError as error:
        raise InputError("not valid YAML: " + " ".join(str(error).split())) from None
    if len(documents) != 1:
        raise InputError(f"it holds {len(documents)} YAML documents, and one is needed")
    return documents[0]


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}  # the value, and its size when expanded
        self._written = 0
        self._aliased = 0

    def documents(self) -> list[Any]:
        starts = (event for event in self._events if isinstance(event, yaml.NodeEvent))
        return [value for event in starts if (value := self._value(event, 0)) is not None]

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in _PLAIN_TAGS:
            raise _refusal(event, f"the tag {show(event.tag)} is not read")
        if depth > MAX_DEPTH:
            raise _refusal(event, "it is nested too deeply")
        before = self._written + self._aliased
        self._written += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._children()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._written + self._aliased - before
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._children():
            key, value = self._value(event, depth), self._value(next(self._events), depth)
            if not isinstance(key, str):
                raise _refusal(event, f"{show(key)} cannot be a key")
            if key == "<<":
                for base in value if isinstance(value, list) else [value]:
                    if not isinstance(base, dict):
                        raise _refusal(event, "<< takes only keys and values")
                    merged = base | merged
            elif own.setdefault(key, value) != value:
                raise _refusal(event, f"key {show(key)} is given twice")
        return merged | own

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise _refusal(event, f"alias {show(event.anchor)} has no finished anchor before it")
        value, size = self._anchors[event.anchor]
        self._aliased += size
        if self._aliased > MAX_ALIASED_VALUES:
            raise _refusal(event, f"aliases expand to more than {MAX_ALIASED_VALUES:,} values")
        return value


def _refusal(event: Any, reason: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {reason}")
