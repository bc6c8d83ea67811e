"""From a file or standard input to text: size limit, gzip, encoding and line ends."""

import codecs
import gzip
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agent.common.errors import InputError
from agent.common.validation import show

Source = str | os.PathLike[str]

MAX_BYTES = 128 * 2**20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins like UTF-16's, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PACKED = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    b"BZh91AY": "compressed with bzip2; unpack it first",
}
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}encoding\s*=\s*[\"']([\w.-]+)")
_HTTP_HEADER = re.compile(r"\AHTTP/1\.\d 200.*\n(?:.+\n)*\n")  # olsrd's plugins send one


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the file's name before the message of any InputError."""
    try:
        yield
    except InputError as error:
        name = "standard input" if source == "-" else os.fspath(source)
        raise InputError(f"{name if name.isprintable() else ascii(name)}: {error}") from None


def read_text(source: Source, encoding: str | None = None) -> str:
    text = _decode(_read_bytes(source), encoding).lstrip("\ufeff")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = _HTTP_HEADER.sub(lambda header: "\n" * header[0].count("\n"), text)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a NUL byte, so this is not a text file")
    if text.lstrip().startswith("```") and text.rstrip().endswith("```"):
        text = re.sub(r"(?m)^```.*", "", text)
    if not text.strip():
        raise InputError("the file is empty")
    return text


def _read_bytes(source: Source) -> bytes:
    try:
        if source == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with Path(source).open("rb") as file:
                data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if data.startswith(b"\x1f\x8b") and len(data) <= MAX_BYTES:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError("the gzip data is damaged or cut short") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"it holds more than {MAX_BYTES >> 20} MiB, which is the limit")
    for magic, advice in _PACKED.items():
        if data.startswith(magic):
            raise InputError(f"this is {advice}")
    return data


def _decode(data: bytes, given: str | None) -> str:
    encoding = _marked_encoding(data) or given or _declared_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding} (byte {data[error.start]:#04x}); save the file as "
            "UTF-8, or name its encoding, as in --encoding cp1252"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {show(encoding)}") from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){2}", data):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", data) else None


def _declared_encoding(data: bytes) -> str:
    declared = _XML_ENCODING.match(data)
    # A declaration that is legible as ASCII cannot be UTF-16, whatever .NET writes in it.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return "UTF-8"
