"""A file that grows during a run."""

import os
from pathlib import Path

from agent.common.errors import FairhopError, InputError


class Output:
    """It is checked at once, but an old file is only replaced when there is something to write.

    A full disk does not end the run: writing stops, and `flush` names the cause.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._error: OSError | None = None
        self._fresh = True
        try:
            self._file = path.open("ab")
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def write(self, data: bytes) -> None:
        if self._error is None:
            try:
                if self._fresh and os.fstat(self._file.fileno()).st_size:
                    self._file.truncate(0)
                self._fresh = False
                self._file.write(data)
            except OSError as error:
                self._error = error

    def flush(self) -> None:
        try:
            self._file.flush()
        except OSError as error:
            self._error = self._error or error
        if self._error:
            raise FairhopError(f"{self.path} is incomplete: {self._error.strerror}")

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            self._error = self._error or error
