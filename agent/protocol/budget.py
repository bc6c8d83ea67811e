"""An operator's cap on a node's control traffic.

Every byte counts against it, but only the optimiser is held back: it takes its next step once the
bytes sent so far are paid for. Hellos, acknowledgements, repeats and news of routes never wait, so
a cap delays the optimum and not a repair.
"""

from agent.protocol.tuning import BUDGET_BURST_S, MAX_DEBT_HELLOS, Tuning


class Budget:
    def __init__(self, bytes_per_s: float, tuning: Tuning, now: float) -> None:
        self._bytes_per_s = bytes_per_s
        self._max_debt_s = MAX_DEBT_HELLOS * tuning.hello_s
        self._stepped_at = self._paid_at = now
        self.wait_s = 0.0  # how long a step has had to wait of late, which slows news like a link

    @property
    def ready_at(self) -> float:
        """When the optimiser may step. Hellos that exceed the cap do not stop it for good."""
        return min(self._paid_at - BUDGET_BURST_S, self._stepped_at + self._max_debt_s)

    def spend(self, size: int, now: float) -> None:
        paid_at = max(self._paid_at, now) + size / self._bytes_per_s
        self._paid_at = min(paid_at, now + self._max_debt_s + BUDGET_BURST_S)

    def stepped(self, due_at: float, now: float) -> None:
        self._stepped_at = now
        self.wait_s += (now - due_at - self.wait_s) / 4
