"""The kernel settings that weighted multipath forwarding needs."""

import secrets
from collections.abc import Collection, Container
from pathlib import Path

_ROOT = Path("/proc/sys/net")
_BY_PORTS, _BY_FIELDS = 1, 3  # hash policies
_FIELDS = 0x37  # addresses, protocol and ports
_LOOSE = 2  # rp_filter
_SEEDS = range(1, 2**31)  # 0 means one secret for all namespaces
_SKEW = "nodes that share a kernel hash alike, which skews every split after the first"


class Sysctls:
    """Writes a setting only if its value will not do. What stays wrong goes into `problems`."""

    def __init__(self, versions: Collection[int], *, write: bool) -> None:
        self.problems: dict[str, str] = {}
        self.pinning = False
        self._write = write
        self._ipv4 = 4 in versions
        for version in versions:
            switch = "ipv4/ip_forward" if version == 4 else "ipv6/conf/all/forwarding"
            self._need(switch, 1, f"this node drops other nodes' IPv{version} packets")
            self._hash_by_flow(f"ipv{version}/fib_multipath_hash")
        seed = "ipv4/fib_multipath_hash_seed"  # IPv6 uses it too
        self._need(seed, secrets.choice(_SEEDS), _SKEW, good=range(1, 2**32))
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
            # A pinned packet that comes round to its origin must go on, to end the loop.
            if self.pinning and not _read("ipv4/conf/all/accept_local"):
                cost = "a connection of this node can hang after its path has broken"
                self._need(f"ipv4/conf/{interface}/accept_local", 1, cost)

    def loosen(self, uplink: str) -> None:
        """Answers arrive on the uplink while the route to their sender leads into the mesh."""
        if self._ipv4:
            cost = "the health command gets no answer while this gateway uses another"
            self._need(f"ipv4/conf/{uplink}/rp_filter", _LOOSE, cost, good=(0,))

    def _hash_by_flow(self, stem: str) -> None:
        # Policy 1 reuses a hash that the packet already has, and ignores the seed. A connected
        # socket's hash crosses veth pairs, so every hop would make the same choice.
        fields, policy = f"{stem}_fields", f"{stem}_policy"
        one_path = "all traffic between two addresses takes one path, so loads miss the plan"
        if not (_ROOT / fields).exists():  # before Linux 5.14
            self._need(policy, _BY_PORTS, one_path)
            return
        cost = _SKEW if _read(policy) == _BY_PORTS else one_path
        self._need(fields, _FIELDS | (_read(fields) or 0), cost)
        self._need(policy, _BY_FIELDS, cost)

    def _need(self, setting: str, value: int, cost: str, good: Container[int] = ()) -> None:
        self.problems.pop(setting, None)
        present = _read(setting)
        if present is not None and (present == value or present in good):
            return
        cause = "this kernel lacks it" if present is None else "--keep-sysctls"
        if present is not None and self._write:
            try:
                (_ROOT / setting).write_text(str(value))
                return
            except OSError as error:
                cause = str(error.strerror).lower()
        name = "net." + setting.translate(str.maketrans("/.", "./"))  # as sysctl(8) spells it
        self.problems[setting] = f"cannot set {name}={value} ({cause}): {cost}"


def _read(setting: str) -> int | None:
    try:
        return int((_ROOT / setting).read_bytes())
    except OSError:
        return None
