"""Characters that break a file's syntax, and that no editor shows."""

import re
import unicodedata

_INVISIBLE = re.compile("[\xa0\xad\u2000-\u200f\u2028-\u202f\u205f\u2060\u3000\ufeff]")


def invisible_cause(text: str) -> str:
    """The end of a syntax error's message: empty, or the first such character and its line."""
    found = _INVISIBLE.search(text)
    if not found:
        return ""
    line = text.count("\n", 0, found.start()) + 1
    return f"; line {line} holds a {unicodedata.name(found[0]).lower()}"
