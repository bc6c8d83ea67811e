"""What the kernel says a process has used."""

from pathlib import Path


def cpu_s(pid: int) -> float:
    """From the scheduler's nanoseconds: clock ticks are too coarse for an idle process."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def memory_mib(pid: int, kind: str) -> float:
    """`VmHWM` is the most it ever had resident; `RssAnon` is its heap now, without libraries."""
    return _status(pid, kind) / 1024


def parent(pid: int) -> int:
    return _status(pid, "PPid")


def _status(pid: int, name: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return int(dict(line.split(":", 1) for line in lines)[name].split()[0])
