"""What an agent and the coordinator say to each other."""

from typing import Annotated, Any, Literal

from pydantic import Field

from agent.model.report import Counters, Report
from agent.model.table import Added, Amendment, Frozen, NodeId, Table

PULSE_S = 10.0  # the longest that an agent stays silent


class Join(Frozen):
    """An agent's first message."""

    type: Literal["join"] = "join"
    id: NodeId
    address: str  # one or more, separated by commas
    everywhere: bool = False  # it listens on every address of its host, and chose this one itself
    data_port: Annotated[int, Field(ge=1, le=65535)] | None = None
    running: bool = False  # it has a table already
    discovers: Annotated[bool, Added] = False  # it can make its own


class Status(Frozen):
    type: Literal["status"] = "status"
    report: Report
    forwarding: dict[str, Any] | None = None
    answers: int | None = None  # the number of the Ask, if there was one


class Pulse(Frozen):
    """A sign of life from an agent whose report has changed in nothing but its counters."""

    type: Literal["pulse"] = "pulse"
    counters: Counters


class Assign(Frozen):
    type: Literal["assign"] = "assign"
    table: Table


class Amend(Frozen):
    """Instead of an Assign, from a coordinator that learns the map to an agent that discovers."""

    type: Literal["amend"] = "amend"
    amendment: Amendment


class Ask(Frozen):
    """Report now."""

    type: Literal["ask"] = "ask"
    number: int


class Dismiss(Frozen):
    """The coordinator's last message."""

    type: Literal["dismiss"] = "dismiss"
    why: Literal["refused", "removed", "replaced"]
    detail: str


Message = Join | Status | Pulse | Assign | Amend | Ask | Dismiss
Order = Assign | Amend | Ask | Dismiss
