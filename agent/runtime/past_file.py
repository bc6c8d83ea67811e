"""The note in which one start of a node tells the next who may still route through it.

It only saves time. Without it a node assumes the worst, and waits longer before it chooses next
hops of its own. It is not synced to disk, as a reboot outlasts whatever it says.
"""

import time
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from agent.common import files, logs
from agent.common.errors import InputError
from agent.common.validation import validate
from agent.config import table_file
from agent.config.schema import Config
from agent.model.table import Frozen
from agent.protocol.succession import Past
from agent.protocol.tuning import Tuning

_Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]


class _Note(Frozen):
    version: Literal[1] = 1
    believers: frozenset[str] | None
    written_at: _Seconds  # on the monotonic clock, which all processes share until a reboot
    wait_s: _Seconds  # from then
    crash_wait_s: _Seconds  # from the next start, if the writer did not live to replace the note


class PastFile:
    def __init__(self, config: Config, tuning: Tuning, log: logs.Log) -> None:
        self._config = config
        self._tuning = tuning
        self._log = log
        self._path: Path | None = None
        if config.state:
            self._path = table_file.saved_path(config.state, config.id).with_suffix(".past")

    def read(self, *, inherited: bool) -> Past:
        """`inherited`: the kernel holds routes of an earlier start."""
        worst_s = self._tuning.quarantine_s + self._config.restart_time * inherited
        if self._path is None:
            return Past(None, worst_s)
        try:
            if not files.exists(self._path):
                # The first release wrote no note, but could not discover either.
                first = self._config.discover and not (inherited or self._config.coordinator)
                return Past(frozenset(), 0) if first else Past(None, self._tuning.quarantine_s)
            note = validate(_Note, files.read_mapping(self._path), str(self._path))
        except InputError as error:
            self._log.warning("%s; starting without it", error)
            return Past(None, worst_s)
        left_s = note.wait_s - max(0.0, time.monotonic() - note.written_at)
        return Past(note.believers, max(left_s, note.crash_wait_s))

    def write(self, past: Past, *, final: bool) -> None:
        """A note that is not `final` is what a crash leaves, by when there may be any believers."""
        if self._path is None:
            return
        note = _Note(
            believers=past.believers if final else None,
            written_at=time.monotonic(),
            wait_s=past.wait_s,
            crash_wait_s=0 if final else self._tuning.quarantine_s,
        )
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            files.replace(self._path, note.model_dump_json() + "\n", durable=False)
        except OSError as error:
            self._log.warning("cannot write %s: %s", self._path, error.strerror)
