"""JSON, YAML and TOML as plain dicts and lists, told apart by content."""

import json
import re
from typing import Any

from agent.common.errors import InputError
from agent.common.invisible import invisible_cause
from agent.common.validation import show
from coordinator.topology import limits
from coordinator.topology.text import Source, naming, read_text

_JSON = re.compile(r'(?:\s*+//.*+)*+\s*+(?:\{\s*+["}/#]|\[\s*+(?:[{\]\d]|\[\s*+["\d]))')
_TOML = re.compile(
    r"""(?:\s*+#.*+)*+\s*+(?:\[\[?[\w."' -]++\]\]? *+(?:#|$)|[\w."'-]++ *+=(?![,;|]|\t$))""", re.M
)
_YAML = re.compile(
    r"""^ *+["']?[\w-]++["']? *+: *+(?:[\[{&]|(?:#.*+)?\n(?:\s*+#.*+\n)*+\n*+[ \t-])|\A\s*+\{""",
    re.M,
)


def read_document(source: Source, encoding: str | None = None) -> Any:
    with naming(source):
        return parse(read_text(source, encoding))


def is_document(text: str) -> bool:
    start = text[:100_000]
    return bool(_JSON.match(start) or _TOML.match(start) or _YAML.search(start))


def parse(text: str) -> Any:
    """YAML's scalars all come back as text or None, so that an id such as NO or 010 survives."""
    limits.check_document(text)
    try:
        if _JSON.match(text):
            return _parse_json(text)
        if _TOML.match(text):
            return _parse_toml(text)
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    from coordinator.topology.plain_yaml import parse_yaml

    return parse_yaml(text)


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        if error.pos >= len(text.rstrip()):
            reason = "the file is cut short"
        elif text.startswith(("//", "/*", "#"), error.pos):
            reason = "it allows no comments, though YAML and TOML do"
        elif text[error.pos] in "]}" and text[: error.pos].rstrip().endswith(","):
            reason = "a comma follows the last item"
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON: {reason}"
            f"{invisible_cause(text[: error.pos + 1])}"
        ) from None
    except ValueError:
        raise InputError("a number has thousands of digits") from None


def _parse_toml(text: str) -> Any:
    import tomllib

    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}{invisible_cause(text)}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) == len(pairs):
        return mapping
    mapping.clear()
    for key, value in pairs:
        first = mapping.setdefault(key, value)
        if first is not value and first != value:
            raise InputError(f"key {show(key)} is given twice: {show(first)} and {show(value)}")
    return mapping
