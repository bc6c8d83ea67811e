"""The kernel settings that weighted multipath forwarding needs."""

import secrets
from collections.abc import Container
from pathlib import Path

_ROOT = Path("/proc/sys/net")
_HASHES_PORTS = (1, 3)  # 3 is the operator's own choice of fields
_NOT_ZERO = range(1, 2**32)


class Sysctls:
    """Writes a setting only if its value will not do. What stays wrong goes into `problems`."""

    def __init__(self, versions: Container[int], *, write: bool) -> None:
        self.problems: dict[str, str] = {}
        self._write = write
        self._ipv4 = 4 in versions
        for version, switch in (4, "ipv4/ip_forward"), (6, "ipv6/conf/all/forwarding"):
            if version in versions:
                self._need(switch, 1, f"this node drops other nodes' IPv{version} packets")
                self._need(
                    f"ipv{version}/fib_multipath_hash_policy",
                    1,
                    "all traffic between two addresses takes one path, so loads miss the plan",
                    good=_HASHES_PORTS,
                )
        self._need(
            "ipv4/fib_multipath_hash_seed",  # IPv6 uses it too
            secrets.choice(_NOT_ZERO[: 2**31 - 1]),
            "nodes that share a kernel hash alike, which skews every split after the first",
            good=_NOT_ZERO,
        )
        self.prepare("all")

    def prepare(self, interface: str) -> None:
        """The kernel combines an interface's value with that of `all`, so both must be off."""
        if self._ipv4:
            self._need(
                f"ipv4/conf/{interface}/rp_filter",
                0,
                "packets are dropped unless the route back leads the way they came",
            )
            self._need(
                f"ipv4/conf/{interface}/send_redirects",
                0,
                "neighbours on a shared link are told to bypass this node",
            )

    def _need(self, setting: str, value: int, cost: str, good: Container[int] = ()) -> None:
        self.problems.pop(setting, None)
        try:
            present = int((_ROOT / setting).read_text())
            if present == value or present in good:
                return
            if self._write:
                (_ROOT / setting).write_text(str(value))
                return
            cause = "--keep-sysctls"
        except FileNotFoundError:
            cause = "this kernel lacks it"
        except OSError as error:
            cause = str(error.strerror)
        name = "net." + setting.translate(str.maketrans("/.", "./"))  # as sysctl(8) spells it
        self.problems[setting] = f"cannot set {name}={value} ({cause}): {cost}"
