"""One line on the terminal that shows how far the network is."""

import os
import sys
import time

from coordinator.convergence import Progress

REDRAW_S = 0.1
BAR = 20
ERASE = "\r\x1b[K"


class ProgressLine:
    """Draws nothing unless standard error is a terminal."""

    def __init__(self) -> None:
        self.visible = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._title = ""
        self._begun_at = self._drawn_at = 0.0

    def begin(self, title: str) -> None:
        self._title = title
        self._begun_at = time.monotonic()
        self._draw(title)

    def update(self, progress: Progress) -> None:
        now = time.monotonic()
        if now - self._drawn_at >= REDRAW_S:
            done = BAR * progress.settled_nodes // max(1, progress.nodes)
            self._draw(
                f"{self._title} [{'#' * done:.<{BAR}}] {progress.settled_nodes}/{progress.nodes}, "
                f"{now - self._begun_at:.1f} s{', routed' if progress.routed else ''}"
                f"; {progress.waiting_for or 'settled'}"
            )

    def clear(self) -> None:
        self._draw("")

    def _draw(self, text: str) -> None:
        self._drawn_at = time.monotonic()
        if self.visible:
            # With wrapping off, the terminal itself cuts the line to its width.
            print(f"{ERASE}\x1b[?7l{text}\x1b[?7h", end="", file=sys.stderr, flush=True)
