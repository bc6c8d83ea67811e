"""Ids, numbers and flags, however a file spells them."""

import math
import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from agent.common.errors import InputError
from agent.common.validation import show
from agent.model.table import MAX_ID_LENGTH
from coordinator.topology.model import UNPRINTABLE, check_size

_FLAGS = dict.fromkeys(("true", "yes", "y", "t", "on", "1", "1.0"), True) | dict.fromkeys(
    ("false", "no", "n", "f", "off", "0", "0.0"), False
)
_PLAIN_ID = re.compile(rf"[!-~]{{1,{MAX_ID_LENGTH}}}")  # needs no cleaning, as most ids do not
_MAPPINGS = (dict, Mapping)
_PLAIN_NUMBER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
_ONE_GROUP = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1,200 or 1.200: thousands, or a fraction?
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_COMMA_FRACTION = re.compile(r"[+-]?(?:\d+|\d{1,3}(?:[.\s]\d{3})+),\d+(?:[eE][+-]?\d+)?")


class Record:
    """One node's or link's attributes. Keys match in any letter case; empty values are absent."""

    __slots__ = ("_decimal", "blank", "place", "values")

    def __init__(self, data: object, place: str, *, decimal: str | None = ".") -> None:
        """`decimal` is the file's decimal mark; None where a spreadsheet may have used either."""
        if not isinstance(data, _MAPPINGS):  # the first is quicker to tell
            raise InputError(f"{place} should hold keys and values, not {show(data)}")
        self.place = place
        self._decimal = decimal
        self.blank: list[str] = []
        self.values: dict[str, Any] = {}
        for spelling, value in data.items():
            key = plain_key(spelling)
            if value is None or (isinstance(value, str) and not value.strip()):
                self.blank.append(key)
            elif key == spelling or key not in self.values:
                self.values[key] = value

    def first(self, *keys: str) -> str | None:
        """The first of these keys that has a value."""
        for key in keys:
            if key in self.values:
                return key
        return None

    def error(self, key: str, reason: str) -> InputError:
        return InputError(f"{self.place}: {key} is {show(self.values[key])}, {reason}")

    def name(self, *keys: str) -> str:
        for key in keys:
            if key in self.values:
                return node_id(self.values[key], self.place)
        raise InputError(f"{self.place}: {keys[0]} is missing")

    def text(self, *keys: str) -> str:
        """Free text, such as a label, made fit to show. Empty when there is none."""
        value = self.values.get(self.first(*keys) or "")
        if not isinstance(value, str | int | float):
            return ""
        words = UNPRINTABLE.sub(" ", unicodedata.normalize("NFC", str(value))).split()
        return " ".join(words)[:MAX_ID_LENGTH].rstrip()

    def flag(self, *keys: str) -> bool | None:
        key = self.first(*keys)
        if key is None:
            return None
        flag = _FLAGS.get(str(self.values[key]).strip().lower())
        if flag is None:
            raise self.error(key, "which is neither true nor false")
        return flag

    def number(self, key: str) -> float:
        if key not in self.values:
            raise InputError(f"{self.place}: {key} is missing")
        value = self.values[key]
        if isinstance(value, str) and not (self._decimal == "." and _PLAIN_NUMBER.fullmatch(value)):
            value = self._with_decimal_point(key, unicodedata.normalize("NFKC", value).strip())
        try:
            if not isinstance(value, bool) and not math.isnan(number := float(value)):
                return number
        except OverflowError:
            raise self.error(key, "which is too large") from None
        except (TypeError, ValueError):
            pass
        raise self.error(key, "which is not a number")

    def amount(self, key: str) -> float:
        """A number of units. These run into thousands, so 1.000 may not be one."""
        if self._decimal != "." and _ONE_GROUP.fullmatch(str(self.values[key])):
            raise self._ambiguous(key)
        return self.number(key)

    def items(self, key: str) -> list[Any]:
        value = self.values.get(key, [])
        if not isinstance(value, list | tuple):
            raise self.error(key, "but it must be a list")
        return list(value)

    def records(self, key: str) -> list["Record"]:
        items = self.items(key)
        check_size(0, len(items))
        return [Record(item, f"{key}[{i}]") for i, item in enumerate(items)]

    def child(self, key: str) -> "Record":
        """The keys and values under a key, which may be absent."""
        return Record(self.values.get(key, {}), f"{self.place}: {key}")

    def _with_decimal_point(self, key: str, text: str) -> str:
        if _ONE_GROUP.fullmatch(text):
            if ("," in text) != (self._decimal == ","):
                raise self._ambiguous(key)
        elif grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        if text.lower() in (".inf", "infinite"):  # as YAML and olsrd write it
            return "inf"
        return text.replace(",", ".")

    def _ambiguous(self, key: str) -> InputError:
        reason = "which may mean thousands or a fraction; write it as in 1200 or 1.2"
        return self.error(key, reason)


@lru_cache(maxsize=4096)
def plain_key(key: object) -> str:
    return re.sub(r"[\s-]+", "_", str(key).strip().casefold())


def node_id(value: object, place: str) -> str:
    """Ids are text, so 8, 8.0 and "8" are one node. A networkx grid's ids are pairs."""
    if isinstance(value, str) and _PLAIN_ID.fullmatch(value):
        return value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    elif isinstance(value, list | tuple) and all(isinstance(part, str | int) for part in value):
        value = "(" + ", ".join(map(str, value)) + ")"
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{place}: {show(value)} cannot be a node's id")
    name = unicodedata.normalize("NFC", str(value)).replace("\xa0", " ").strip()
    if UNPRINTABLE.search(name):
        raise InputError(f"{place}: the id {show(name)} holds a control character")
    if not 0 < len(name) <= MAX_ID_LENGTH:
        raise InputError(f"{place}: the id {show(name)} must have 1 to {MAX_ID_LENGTH} characters")
    return name


def loosely(name: str) -> str:
    """What is left of an id without the differences that typing and spreadsheets make."""
    name = unicodedata.normalize("NFKC", name).casefold()
    name = re.sub(r"[\u200b-\u200f\ufeff]", "", name)
    return re.sub(r"^(\d+)\.0+$", r"\1", name).rstrip(".")


def has_decimal_comma(text: str) -> bool:
    """Whether this can only be a number with a decimal comma."""
    return bool(_COMMA_FRACTION.fullmatch(text)) and not _ONE_GROUP.fullmatch(text)
