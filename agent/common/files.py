"""Reading the small files that an operator writes, and replacing files safely."""

import codecs
import json
import os
from pathlib import Path
from typing import Any

from agent.common.errors import InputError
from agent.common.invisible import invisible_cause

MAX_BYTES = 16 << 20


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise InputError(f"cannot look for {path}: {error.strerror}") from None


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than {limit >> 20} MiB, which is the limit")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_mapping(path: Path, limit: int = MAX_BYTES) -> dict[str, Any]:
    """The contents of a TOML or JSON file."""
    text = read_text(path, limit)
    try:
        mapping: dict[str, Any] = json.loads(text) if text.lstrip().startswith("{") else _toml(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}{invisible_cause(text)}") from None
    return mapping


def _toml(text: str) -> dict[str, Any]:
    import tomllib  # most agents never need it

    return tomllib.loads(text)


def replace(path: Path, text: str, *, mode: int = 0o644, durable: bool = True) -> None:
    """Readers find the old text or the new. With `durable`, that holds after a power cut too."""
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(text.encode())
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if durable:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
