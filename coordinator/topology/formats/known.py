"""The one message for a file in a format that is not read."""

from agent.common.errors import InputError

NAMES = (
    "node-link JSON, YAML or TOML, NetJSON, Freifunk maps, batadv-vis, OLSR, k7, GraphML, GML, "
    "DOT, containerlab and edge lists"
)


def unknown(why: str) -> InputError:
    return InputError(f"it is in no known format ({why}); the formats read are {NAMES}")
