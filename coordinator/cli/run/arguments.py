"""The flags of `fairhop run`, and which of them go together."""

import argparse
import os
from pathlib import Path

from agent.common.errors import InputError
from agent.common.validation import within
from coordinator.cli.options import add_topology_arguments
from coordinator.testbed.base import Options
from coordinator.testbed.choice import TESTBEDS
from coordinator.topology import export

DAY_S = 86_400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_topology_arguments(parser)

    add = parser.add_argument_group("running").add_argument
    add("--testbed", choices=TESTBEDS, default="processes", help="default: processes")
    add(
        "--timeout",
        type=float,
        metavar="S",
        help="the longest wait for each optimum (default: 150 s, and more for a large network)",
    )
    add(
        "--hello",
        type=float,
        metavar="S",
        help="seconds between hellos (default: 1, and more where hundreds of agents share a core)",
    )
    add("--processes", type=int, metavar="N", help="let the agents share N processes")
    add("--measure-etx", action="store_true", help="let agents raise the cost of lossy links")
    add("--discover", action="store_true", help="let agents find their neighbours by multicast")
    add("--keep", action="store_true", help="leave the network up, with a dashboard, until Ctrl-C")
    add("--http", metavar="HOST:PORT", help="the dashboard's address (default: a free local port)")
    add(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="warning",
        help="what the agents log; debug traces every datagram (default: warning)",
    )

    add = parser.add_argument_group("faults").add_argument
    add("--scenario", type=Path, metavar="FILE", help="kills, cuts and changes to play in turn")
    add("--loss", type=float, default=0.0, metavar="P", help="lose this share of datagrams, 0 to 1")
    add("--duplicate", type=float, default=0.0, metavar="P", help="send this share twice")
    add("--delay", type=float, default=0.0, metavar="MS", help="delay every datagram")
    add("--jitter", type=float, default=0.0, metavar="MS", help="and each by up to this much more")
    add("--seed", type=int, default=0, metavar="N", help="decides those, and all of a simulation")

    add = parser.add_argument_group("traffic").add_argument
    add("--traffic", type=float, metavar="S", help="send packets for S seconds and measure loads")
    add(
        "--forwarding",
        choices=("udp", "kernel"),
        help="carry packets through the agents' relay (default), or the kernel (netns, docker)",
    )

    add = parser.add_argument_group("results").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("--all", action="store_true", help="list every node, not only the busiest")
    add("--verify", action="store_true", help="compare the flows with a central solver's")
    add("--timeline", type=Path, metavar="FILE", help="record what each node did, as JSON Lines")
    add("--pcap", type=Path, metavar="FILE", help="save the control datagrams as a capture")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw minimum-cost beside balanced routing or, with --timeline, the convergence",
    )
    add("--export", type=Path, action="append", default=[], metavar="FILE", help=export.HELP)


def options_from(args: argparse.Namespace) -> Options:
    _check(args)
    options = Options(
        hello_s=1.0 if args.hello is None else args.hello,
        loss=args.loss,
        duplicate=args.duplicate,
        delay_ms=args.delay,
        jitter_ms=args.jitter,
        seed=args.seed,
        forwarding=args.forwarding or ("udp" if args.traffic else None),
        processes=args.processes,
        http=args.http or ("127.0.0.1:0" if args.keep else None),
        log_level=args.log_level,
        measure_etx=args.measure_etx,
        discover=args.discover,
    )
    options.check()
    return options


def _check(args: argparse.Namespace) -> None:
    within("--timeout", args.timeout, 0.001, 365 * DAY_S)
    within("--traffic", args.traffic, 0.1, DAY_S)
    if args.testbed == "sim":
        for flag in ("traffic", "forwarding", "keep", "http"):
            if getattr(args, flag):
                raise InputError(f"--{flag} needs real sockets; leave out --testbed sim")
    if args.forwarding == "kernel" and args.testbed not in ("netns", "docker"):
        raise InputError("--forwarding kernel needs --testbed netns or docker")
    if args.traffic and args.testbed == "docker" and os.geteuid() != 0:
        raise InputError("--traffic on the docker testbed needs root, to send from containers")
    if args.processes and args.testbed != "processes":
        raise InputError(f"--processes is for --testbed processes, not {args.testbed}")
    if args.file == "-" and args.scenario == Path("-"):
        raise InputError("the topology and the scenario cannot both come from standard input")
    files = {"the topology": Path(args.file), "--scenario": args.scenario, "--plot": args.plot}
    for flag, path in ("--timeline", args.timeline), ("--pcap", args.pcap):
        if path == Path("-"):
            raise InputError(f"{flag} needs a file: standard output is for the result")
        for other, taken in files.items():
            if path and taken and os.path.realpath(path) == os.path.realpath(taken):
                raise InputError(f"{flag} and {other} are the same file, {path}")
        files[flag] = path
