"""Logs for people or for machines, one line an event, at a rate no peer can raise."""

import json
import logging
import time
from dataclasses import dataclass
from typing import Literal

Format = Literal["text", "json"]
Level = Literal["debug", "info", "warning", "error"]
Log = logging.LoggerAdapter[logging.Logger]

BURST = 50  # lines of one kind, after which one a second passes
DEBUG_FACTOR = 1_000  # so many times more of a trace, which has a line for each datagram


def get(node: str | None = None) -> Log:
    return logging.LoggerAdapter(logging.getLogger("fairhop"), {"node": node})


def setup(style: Format, level: Level) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if style == "json" else _Text())
    handler.addFilter(Limiter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("fairhop").setLevel(level.upper())


def printable(text: str) -> str:
    """The text with whatever a terminal would obey spelt out."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


@dataclass(slots=True)
class _Bucket:
    tokens: float
    filled_at: float
    suppressed: int = 0


class Limiter(logging.Filter):
    """A token bucket for each line of code that logs."""

    def __init__(self) -> None:
        super().__init__()
        self._buckets: dict[tuple[str, int], _Bucket] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now = time.monotonic()
        bucket = self._buckets.setdefault((record.pathname, record.lineno), _Bucket(BURST, now))
        bucket.tokens = min(BURST, bucket.tokens + now - bucket.filled_at)
        bucket.filled_at = now
        cost = 1 / DEBUG_FACTOR if record.levelno == logging.DEBUG else 1
        if bucket.tokens < cost:
            bucket.suppressed += 1
            return False
        bucket.tokens -= cost
        record.suppressed, bucket.suppressed = bucket.suppressed, 0
        return True


class _Json(logging.Formatter):
    def fields(self, record: logging.LogRecord) -> dict[str, object]:
        second = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        fields = {
            "time": f"{second}.{int(record.msecs):03}Z",
            "level": record.levelname.lower(),
            "node": getattr(record, "node", None),
            "message": record.getMessage(),
            "suppressed": getattr(record, "suppressed", 0),
            "traceback": record.exc_info and self.formatException(record.exc_info),
        }
        return {name: value for name, value in fields.items() if value}

    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(self.fields(record))


class _Text(_Json):
    def format(self, record: logging.LogRecord) -> str:
        fields = self.fields(record)
        line = f"{fields['time']} {fields['level']:<7} "
        if "node" in fields:
            line += f"{fields['node']}: "
        line += record.getMessage()
        if "suppressed" in fields:
            line += f" ({fields['suppressed']} such lines were left out)"
        return printable(line) + (f"\n{fields['traceback']}" if "traceback" in fields else "")
