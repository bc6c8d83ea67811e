"""Keeping signals back while a daemon starts. This module imports nothing slow."""

import signal

# Until a handler is set, either ends the process, and systemd counts SIGHUP as a clean end.
_HELD = {signal.SIGHUP, signal.SIGUSR1}


def hold() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _HELD)


def release() -> None:
    """Any that came meanwhile arrive now."""
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _HELD)
