"""One measured figure, with its peer's and its target."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True)
class Row:
    what: str
    value: float
    unit: str = ""
    peer: float | None = None  # in the same unit
    peer_name: str = ""
    # At most one target. A row without any only informs.
    max_ratio: float | None = None
    min_ratio: float | None = None
    max_value: float | None = None
    min_value: float | None = None
    details: dict[str, Any] = field(default_factory=dict)  # saved, not printed: samples, series

    @property
    def ratio(self) -> float | None:
        return self.value / self.peer if self.peer else None

    @property
    def target(self) -> str:
        if self.max_ratio is not None:
            return f"at most {self.max_ratio:g}x"
        if self.min_ratio is not None:
            return f"at least {self.min_ratio:g}x"
        if self.max_value is not None:
            return f"at most {self.max_value:g} {self.unit}".strip()
        if self.min_value is not None:
            return f"at least {self.min_value:g} {self.unit}".strip()
        return ""

    @property
    def met(self) -> bool | None:
        if self.max_ratio is not None:
            return self.ratio is not None and self.ratio <= self.max_ratio
        if self.min_ratio is not None:
            return self.ratio is not None and self.ratio >= self.min_ratio
        if self.max_value is not None:
            return self.value <= self.max_value
        if self.min_value is not None:
            return self.value >= self.min_value
        return None
