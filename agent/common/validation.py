"""Turning bad input into one line that names the cause and the place."""

from collections.abc import Iterable
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from agent.common.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


def show(value: object) -> str:
    """A user's value, short and safe to print."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def likely(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    from difflib import get_close_matches  # only mistakes need it

    spelt = {name.casefold(): name for name in known}
    matches = get_close_matches(word[:200].casefold(), spelt, n=1, cutoff=cutoff)
    return spelt[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word; empty when nothing is close."""
    match = likely(word, known)
    return f"; did you mean {match!r}?" if match else ""


def within(flag: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{flag} is {value}, but it must be from {low:,} to {high:,}")


def validate(model: type[Model], data: object, place: str) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        error = failure.errors(include_url=False)[0]
    key = ".".join(map(str, error["loc"]))
    reason = error["msg"].removeprefix("Value error, ")
    if error["type"] == "extra_forbidden":
        problem = f"unknown key {show(key)}{suggestion(key, model.model_fields)}"
    elif error["type"] == "missing":
        problem = f"{key} is missing"
    elif error["type"] == "model_type":
        problem = f"{key or 'it'} should hold keys and values, not {show(error['input'])}"
    elif key:
        reason = reason.removeprefix("Input ").removeprefix("String ").removeprefix("Tuple ")
        problem = f"{key} is {show(error['input'])}, but {reason.replace('should', 'it must')}"
    else:
        problem = reason
    raise InputError(f"{place}: {problem}")
