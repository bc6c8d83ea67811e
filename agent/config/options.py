"""Flags, environment and TOML file, in that order of precedence, to a Config for each node.

pydantic-settings has no values for each node of a process, and would add 1 MiB to the 37 that an
agent's imports take.
"""

import argparse
import socket
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn, get_args, get_origin

from agent.common import files
from agent.common.address import COORDINATOR_PORT, Endpoint, is_loopback, parse
from agent.common.errors import InputError
from agent.common.validation import show, validate
from agent.config import table_file
from agent.config.discovery import DiscoveryConfig
from agent.config.schema import Config

Values = dict[str, Any]

PREFIX = "FAIRHOP_"
WHOLE_PROCESS = ("id", "key_file", "log_format", "log_level")


def load(argv: Sequence[str] | None, environ: Mapping[str, str]) -> list[Config]:
    flags = vars(parser().parse_args(argv))
    file = flags.pop("config", None) or environ.get(f"{PREFIX}CONFIG")
    common, own = _from_file(Path(file)) if file else ({}, {})
    given = _from_environment(environ) | flags
    common |= given
    place = f"configuration (with {file})" if file else "configuration"

    configs = []
    for index, name in enumerate(_names(common, own)):
        values = common | own.get(name, {}) | given | {"id": name}
        config = validate(Config, values, f"{place} of {show(name)}" if name in own else place)
        shares_bind = "bind" in given or "bind" not in own.get(name, {})
        configs.append(_shifted(config, index) if shares_bind and index else config)
    _check_fit_together(configs)
    return configs


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


def parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fairhop-agent",
        description="Run one node, or several.",
        epilog=f"Each option is also a variable, such as {PREFIX}KEY_FILE, and a key of the "
        "--config file, such as key_file.",
        usage="%(prog)s --discover INTERFACE --key-file FILE [options]\n"
        "       %(prog)s --id ID (--coordinator HOST | --neighbours FILE) [options]",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("--config", metavar="FILE", help="a TOML file of these options")
    discovery = parser.add_argument_group("discovery")
    forwarding = parser.add_argument_group("forwarding")
    for name, field in Config.model_fields.items():
        how: Values = {"help": (field.description or "").replace("%", "%%")}
        if field.annotation is bool:
            negatable = field.default or name == "measure_etx"
            how["action"] = argparse.BooleanOptionalAction if negatable else "store_true"
        elif name == "id" or _is_list(name):
            how["action"] = "append"
        elif choices := list(_choices(field.annotation)):
            how["choices"] = choices
        elif Path in get_args(field.annotation):
            how["metavar"] = "PATH"
        if field.annotation is not bool and not field.is_required() and field.default:
            how["help"] += f" (default: {field.default})"
        inherited = discovery if name in DiscoveryConfig.model_fields else forwarding
        group = parser if name in Config.__annotations__ else inherited
        group.add_argument(f"--{name.replace('_', '-')}", **how)
    return parser


def _choices(annotation: object) -> Iterator[str]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        for member in get_args(annotation):
            yield from _choices(member)


def _is_list(name: str) -> bool:
    return name in Config.model_fields and get_origin(Config.model_fields[name].annotation) is tuple


def _from_environment(environ: Mapping[str, str]) -> Values:
    return {
        name: [part.strip() for part in text.split(",")] if _is_list(name) else text
        for name in Config.model_fields
        if (text := environ.get(PREFIX + name.upper()))
    }


def _from_file(path: Path) -> tuple[Values, dict[str, Values]]:
    """The values for all nodes, and those of each [nodes.ID] table."""
    common = files.read_mapping(path)
    nodes = common.pop("nodes", {})
    if not isinstance(nodes, dict) or not all(isinstance(own, dict) for own in nodes.values()):
        raise InputError(f"{path}: nodes should be tables, written [nodes.ID]")
    nodes = {name: _tidy(own, path.parent) for name, own in nodes.items()}
    for name, own in nodes.items():
        for key in own.keys() & WHOLE_PROCESS:
            raise InputError(f"{path}: node {show(name)} cannot have its own {key}")
    return _tidy(common, path.parent), nodes


def _tidy(written: Values, folder: Path) -> Values:
    """Allow dashes as in flags, one value for a list, and paths that start at the file."""
    values = {key.replace("-", "_"): value for key, value in written.items()}
    for name, value in values.items():
        if name in Config.model_fields and isinstance(value, str):
            if _is_list(name):
                values[name] = [value]
            elif Path in get_args(Config.model_fields[name].annotation):
                values[name] = folder / value
    return values


def _names(common: Values, own: Mapping[str, Values]) -> list[str]:
    ids = common.get("id", list(own))
    names = [str(name) for name in (ids if isinstance(ids, list) else [ids])]
    if not names and isinstance(common.get("neighbours"), str | Path):
        return [table_file.read(Path(common["neighbours"])).id]
    if not names and common.get("discover"):
        return [socket.gethostname()]
    if not names:
        raise InputError("no node to run; give --id, or see --help")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"node {show(twice)} is named twice")
    return names


def _check_fit_together(configs: Sequence[Config]) -> None:
    owners: dict[Endpoint, str] = {}
    if len(configs) > 1 and any(config.discover for config in configs):
        raise InputError("--discover is for one node on a host; give one --id")
    for config in configs:
        coordinator = config.coordinator and parse(config.coordinator, COORDINATOR_PORT)
        if coordinator and not (config.secured or is_loopback(coordinator.host)):
            raise InputError(
                f"joining {coordinator} without a key would let anyone in; "
                "give --key-file (see `fairhop keygen`), or --insecure"
            )
        for text in ",".join(config.advertise).split(",") if config.advertise else ():
            endpoint = parse(text, 0)
            if endpoint.port and owners.setdefault(endpoint, config.id) != config.id:
                raise InputError(f"several nodes advertise {endpoint}; leave the port out")


def _shifted(config: Config, steps: int) -> Config:
    """Nodes that share one address take consecutive ports."""
    host, port = config.endpoint
    if port + steps > 65535:
        raise InputError(f"too many nodes for the ports from {port} on; use a lower one, or 0")
    return config.model_copy(update={"bind": str(Endpoint(host, port and port + steps))})
