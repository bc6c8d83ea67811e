"""What was assumed while reading a file: one line for each kind of thing."""

from collections import Counter


class Notes:
    def __init__(self) -> None:
        self._examples: dict[str, str | None] = {}
        self._counts: Counter[str] = Counter()

    def say(self, line: str) -> None:
        self._examples[line] = None

    def count(self, what: str, example: str) -> None:
        self._examples.setdefault(what, example)
        self._counts[what] += 1

    def lines(self) -> tuple[str, ...]:
        return tuple(self._line(what, example) for what, example in self._examples.items())

    def _line(self, what: str, example: str | None) -> str:
        if example is None:
            return what
        count = self._counts[what]
        return f"{what}: {count:,} ({'first ' if count > 1 else ''}{example})"
