"""`fairhop decode`: a capture's control datagrams in words, read by the agents' own decoder."""

import argparse
import gzip
import sys
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from io import BufferedReader
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, cast

from agent.common.address import AGENT_PORT, Endpoint
from agent.common.errors import InputError
from agent.protocol.session import wire
from agent.protocol.session.auth import sender_number
from agent.protocol.session.explain import explain
from coordinator.testbed.capture.reader import Captured, frames, udp

LOOK_AHEAD = 20_000  # datagrams of a file, from which to learn who is at each address
MAX_NAMED = 100_000  # addresses


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a pcap or pcapng capture, gzipped or not, or - for stdin")
    add("--topology", type=Path, metavar="FILE", help="show this topology's ids for addresses")
    add("--sink", action="append", default=[], metavar="ID", help="if that file names no sink")


def main(args: argparse.Namespace) -> int:
    decoder = _Decoder(_ids(args))
    name = "standard input" if args.file == "-" else args.file
    with ExitStack() as stack:
        datagrams = decoder.datagrams(_open(args.file, stack))
        # A pipe may be live, so it is explained as it comes.
        live = args.file == "-"
        early = [] if live else list(islice(datagrams, LOOK_AHEAD))
        for datagram in chain(early, datagrams):
            print(decoder.line(datagram), flush=live)
    counts = decoder.counts
    if decoder.failure:
        after = f" after packet {counts['packets']:,}" if counts["packets"] else ""
        raise InputError(f"{name}: {decoder.failure}{after}")
    if counts["cut"]:
        print(
            f"warning: {counts['cut']:,} datagrams were captured in part; use `tcpdump -s 0`",
            file=sys.stderr,
        )
    if not counts["ours"]:
        raise InputError(
            f"{name}: none of its {counts['packets']:,} packets is a whole fairhop control datagram"
        )
    print(f"{counts['ours']:,} control datagrams in {counts['packets']:,} packets", file=sys.stderr)
    return 0


class _Decoder:
    def __init__(self, ids: dict[int, str]) -> None:
        self.counts: Counter[str] = Counter()
        self.failure: str | None = None
        self._ids = ids
        self._names: dict[Endpoint, str] = {}
        self._ports = {AGENT_PORT}
        self._zero: float | None = None

    def datagrams(self, file: BinaryIO) -> Iterator[Captured]:
        try:
            for frame in frames(file):
                datagram = udp(frame)
                self.counts["packets"] += 1
                if datagram and self._is_of_interest(datagram):
                    yield datagram
        except InputError as error:
            self.failure = str(error)
        except EOFError:
            self.failure = "it is cut off"
        except (OSError, zlib.error) as error:
            self.failure = f"it cannot be read ({error})"

    def line(self, datagram: Captured) -> str:
        if self._zero is None:  # a run's own capture counts from its start, tcpdump's from 1970
            self._zero = datagram.time if datagram.time > 1e8 else 0.0
        ends = (self._names.get(end) or str(end) for end in (datagram.source, datagram.destination))
        text = explain(datagram.payload)
        if len(datagram.payload) < datagram.size:
            text = f"only {len(datagram.payload)} of {datagram.size} bytes were captured"
        return f"{datagram.time - self._zero:11.6f} {' > '.join(ends)} {text}"

    def _is_of_interest(self, datagram: Captured) -> bool:
        """Ours on any port, or something else where an agent would have got it."""
        try:
            packet = wire.decode(datagram.payload)
        except wire.BadDatagram:
            self.counts["cut"] += len(datagram.payload) < datagram.size
            return datagram.destination.port in self._ports
        self.counts["ours"] += 1
        self._ports.add(datagram.source.port)
        sender = None if isinstance(packet, wire.Intro) else packet.sender
        if sender in self._ids and len(self._names) < MAX_NAMED:
            self._names[datagram.source] = self._ids[sender]
        return True


def _ids(args: argparse.Namespace) -> dict[int, str]:
    """A datagram holds only a hash of its sender's id."""
    if args.topology is None:
        return {}
    from coordinator.topology import load

    nodes = load(args.topology, sinks=args.sink).topology.nodes
    return {sender_number(node.id): node.id for node in nodes}


def _open(name: str, stack: ExitStack) -> BinaryIO:
    try:
        file: BinaryIO = sys.stdin.buffer
        if name != "-":
            file = stack.enter_context(Path(name).open("rb"))  # noqa: SIM115 - the stack closes it
        zipped = cast(BufferedReader, file).peek(2).startswith(b"\x1f\x8b")
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    return cast(BinaryIO, stack.enter_context(gzip.GzipFile(fileobj=file))) if zipped else file
