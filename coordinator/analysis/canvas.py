"""What every plot shares: the file it goes to, its look, and matplotlib being optional."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from agent.common.errors import FairhopError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".svg", ".pdf")
NEEDS_MATPLOTLIB = "plots need matplotlib: pip install matplotlib"


def can_plot() -> bool:
    return find_spec("matplotlib") is not None


def plot_file(path: str | os.PathLike[str]) -> Path:
    """Refuse now what would otherwise fail after all the work."""
    file = Path(path)
    if file.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot plot to {str(file)!r}: use one of {', '.join(SUFFIXES)}")
    exists = os.access(file, os.F_OK)
    if not os.access(file if exists else f"{file.parent}/.", os.W_OK) or (exists and file.is_dir()):
        raise InputError(f"cannot plot to {str(file)!r}: no file can be written there")
    if not can_plot():
        raise InputError(NEEDS_MATPLOTLIB)
    return file


@contextmanager
def canvas(file: Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure of so many inches, saved at the end of the block."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context(
        {
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "grid.color": "#e6e8ec",
            "legend.frameon": False,
        }
    ):
        figure = Figure(figsize=(width, height), dpi=130, layout="constrained")
        yield figure
        try:
            figure.savefig(file)
        except OSError as error:
            raise FairhopError(f"cannot plot to {str(file)!r}: {error.strerror}") from None
