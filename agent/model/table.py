"""All that a node is told: its own settings and its neighbours."""

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

MAX_DEGREE = 2_000
MAX_RATE = 10_000_000
MAX_CAPACITY = 10**12
MAX_COST = 1e12
MAX_ALPHA = 8
MAX_SLOPES = 1_000
MAX_LANES = 64
MAX_ID_LENGTH = 200
MIN_HELLO_S = 0.01
MAX_HELLO_S = 3600
MAX_RESTART_S = 600


def _convex(slopes: tuple[float, ...]) -> tuple[float, ...]:
    if any(later < earlier for earlier, later in pairwise(slopes)):
        raise ValueError("slopes must not decrease, or the penalty is not convex")
    return slopes


NodeId = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]
Rate = Annotated[int, Field(ge=0, le=MAX_RATE)]
Capacity = Annotated[int, Field(ge=0, le=MAX_CAPACITY)]
Cost = Annotated[float, Field(gt=0, le=MAX_COST, allow_inf_nan=False)]
Weight = Annotated[float, Field(ge=0, le=MAX_COST, allow_inf_nan=False)]
Alpha = Annotated[float, Field(ge=1, le=MAX_ALPHA, allow_inf_nan=False)]
Share = Annotated[float, Field(ge=0, le=1, allow_inf_nan=False)]
Slopes = Annotated[
    tuple[Weight, ...], Field(min_length=1, max_length=MAX_SLOPES), AfterValidator(_convex)
]


class Frozen(BaseModel):
    """An immutable value that refuses keys it does not know."""

    # Validators are built on first use: an agent needs few of them before its first route.
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Added:
    """Marks a key that the first release refuses: `x: Annotated[int, Added] = 0`.

    The uplink leaves such keys out for an agent or coordinator of that release.
    """


class Settings(Frozen):
    """One node's part of the problem.

    Its penalty is `weight * load ** alpha`. With `slopes`, the k-th unit of load costs
    `weight * slopes[k - 1]` instead, and the last slope goes on for ever.
    """

    w: Share = 0.5
    sink: bool = False
    rate: Rate = 0
    weight: Weight | None = None
    alpha: Alpha = 1.5
    slopes: Slopes | None = None
    capacity: Capacity | None = None
    drained: bool = False  # sends its own units and takes nobody else's

    @property
    def effective_weight(self) -> float:
        if self.weight is not None:
            return self.weight
        return 0.0 if self.sink else 1.0


class Lane(Frozen):
    """A cost for each unit, up to a capacity. Parallel links are the lanes of one link."""

    cost: Cost = 1.0
    capacity: Capacity | None = None


Lanes = Annotated[tuple[Lane, ...], Field(max_length=MAX_LANES)]


class Neighbour(Frozen):
    """A node to exchange messages with. Only the sending end of a link knows its cost."""

    id: NodeId
    lanes: Lanes = ()  # none: no link to it
    address: str | None = None  # host:port
    data_port: Annotated[int, Field(ge=1, le=65535)] | None = None


class Table(Frozen):
    """A node's neighbour table."""

    id: NodeId
    revision: int = 0  # echoed in reports, so that a change is known to have arrived
    settings: Settings = Settings()
    neighbours: Annotated[tuple[Neighbour, ...], Field(max_length=MAX_DEGREE)] = ()
    discover: Annotated[bool, Added] = False  # nodes that are not listed may be neighbours too
    links: Annotated[dict[NodeId, Lanes], Added] = {}  # to such nodes, instead of the interface's

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        seen = {self.id}
        for neighbour in self.neighbours:
            if neighbour.id in seen:
                raise ValueError(f"neighbour {neighbour.id!r} is this node or is listed twice")
            seen.add(neighbour.id)
        return self


def _some_settings(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in Settings.model_validate(values) if key in values}


class Amendment(Frozen):
    """What an operator has changed, through a coordinator, on a node that makes its own table."""

    revision: int = 0
    settings: Annotated[dict[str, Any], AfterValidator(_some_settings)] = {}
    links: dict[NodeId, Lanes] = {}

    def over(self, table: Table) -> Table:
        changes = self.settings | ({"rate": 0} if table.settings.sink else {})
        listed = tuple(
            neighbour.model_copy(update={"lanes": self.links.get(neighbour.id, neighbour.lanes)})
            for neighbour in table.neighbours
        )
        return table.model_copy(
            update={
                "revision": self.revision,
                "settings": table.settings.model_copy(update=changes),
                "neighbours": listed,
                "links": table.links | self.links,
            }
        )
