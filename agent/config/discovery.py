"""The options of a node that finds its own neighbours, and so has no table to tell it the rest."""

import math
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from agent.model.table import MAX_COST, Alpha, Capacity, Frozen, Rate, Settings, Share, Weight

_SETTINGS = ("sink", "rate", "weight", "capacity", "w", "alpha")


class Pattern(NamedTuple):
    names: str  # of interfaces, with the shell's wildcards
    cost: float


def pattern(text: str) -> Pattern:
    names, priced, written = text.partition("=")
    try:
        cost = float(written) if priced else 1.0
    except ValueError:
        cost = math.nan
    if not names or not 0 < cost <= MAX_COST:
        raise ValueError("should read INTERFACE, or INTERFACE=COST with a cost above 0")
    return Pattern(names, cost)


def _checked(text: str) -> str:
    pattern(text)
    return text


class DiscoveryConfig(Frozen):
    discover: tuple[Annotated[str, AfterValidator(_checked)], ...] = Field(
        default=(), description="INTERFACE[=COST]: find neighbours there; * and ? match names"
    )
    sink: bool = Field(default=False, description="be a gateway")
    rate: Rate | None = Field(default=None, description="units that the node sends (default: 1)")
    weight: Weight | None = Field(
        default=None, description="how much its load counts (default: 1, or 0 on a sink)"
    )
    capacity: Capacity | None = Field(default=None, description="the most load that it takes")
    w: Share | None = Field(
        default=None, description="0 for the cheapest routes, 1 for even load (default: 0.5)"
    )
    alpha: Alpha | None = Field(
        default=None, description="how fast the penalty grows with load (default: 1.5)"
    )

    @model_validator(mode="after")
    def _settings_fit(self) -> Self:
        if not self.discover and (name := next(iter(self._given()), None)):
            raise ValueError(f"--{name} needs --discover; otherwise it belongs in the table")
        if self.sink and self.rate:
            raise ValueError("a sink has no rate; give --sink or --rate")
        return self

    def settings(self, written: Settings | None = None) -> Settings:
        """These options, over the settings of a neighbour file if there is one."""
        settings = (written or Settings(rate=1)).model_copy(update=self._given())
        return settings.model_copy(update={"rate": 0}) if settings.sink else settings

    def _given(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _SETTINGS}
        return {
            name: value for name, value in values.items() if not (value is None or value is False)
        }
