"""Where a node's table comes from: a file, its own options, the coordinator, or what was saved."""

import asyncio

from agent.common import files, logs
from agent.common.errors import InputError
from agent.config import table_file
from agent.config.schema import Config
from agent.model.table import Amendment, Table


class Tables:
    def __init__(self, config: Config, log: logs.Log) -> None:
        self._config = config
        self._log = log
        self._saved = config.state and table_file.saved_path(config.state, config.id)
        self._order: Table | Amendment | None = None  # the coordinator's last
        self._unsaved = asyncio.Event()
        self._own = self._read_own()

    def first(self) -> Table | None:
        """The table to start with, or None if the coordinator should be asked first."""
        config = self._config
        if self._own and not config.coordinator:
            return self._own
        if self._saved and (files.exists(self._saved) or not config.coordinator):
            try:
                self._order = table_file.read_saved(self._saved, config.id)
            except InputError as error:
                if not config.coordinator:
                    raise
                self._log.warning("%s; waiting for the coordinator instead", error)
        return self.present() if self._order else None

    def present(self) -> Table | None:
        if isinstance(self._order, Table):
            return self._order
        return self._order.over(self._own) if self._order and self._own else self._own

    def reload(self) -> Table | None:
        """Read the neighbour file again, if there is one."""
        if self._config.neighbours is None:
            return None
        try:
            self._own = self._read_own()
        except InputError as error:
            self._log.error("%s; keeping the present table", error)
            return None
        return self.present()

    def obey(self, order: Table | Amendment) -> Table | None:
        if isinstance(order, Table) and isinstance(self._order, Table):
            order = _with_known_addresses(order, self._order)
        if order != self._order:
            self._order = order
            self._unsaved.set()
        return self.present()

    async def keep_saved(self) -> None:
        while self._saved and await self._unsaved.wait():
            self._unsaved.clear()
            try:
                assert self._order
                await asyncio.to_thread(table_file.save, self._saved, self._order)
            except OSError as error:
                self._log.warning("cannot save the table as %s: %s", self._saved, error.strerror)

    def _read_own(self) -> Table | None:
        config = self._config
        table = table_file.read(config.neighbours, config.id) if config.neighbours else None
        if not config.discover:
            return table
        settings = config.settings(table.settings if table else None)
        return (table or Table(id=config.id)).model_copy(
            update={"settings": settings, "discover": True}
        )


def _with_known_addresses(table: Table, old: Table) -> Table:
    """A restarted coordinator has no address yet for neighbours that this node already knows."""
    known = {
        neighbour.id: {"address": neighbour.address, "data_port": neighbour.data_port}
        for neighbour in old.neighbours
    }
    neighbours = tuple(
        neighbour if neighbour.address else neighbour.model_copy(update=known.get(neighbour.id))
        for neighbour in table.neighbours
    )
    return table.model_copy(update={"neighbours": neighbours})
