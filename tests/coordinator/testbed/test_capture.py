"""`run --pcap`, `fairhop decode` and the debug trace."""

import gzip
import io
import json
import random
import re
import socket
import struct
import subprocess
from contextlib import closing, suppress

import pytest

from agent.common.errors import InputError
from coordinator.testbed.capture.reader import frames, udp
from coordinator.testbed.netns import namespace
from coordinator.testbed.netns.namespace import Namespace
from tests import needs


@pytest.fixture
def capture(fairhop_here, diamond, tmp_path):
    fairhop_here("run", diamond, "--testbed=sim", "--pcap=wire.pcap")
    return tmp_path / "wire.pcap"


def datagrams(data):
    return [udp(frame) for frame in frames(io.BytesIO(data))]


def pcapng(packets, order):
    """Two interfaces: raw IP in nanoseconds, and Ethernet with a VLAN tag."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    blocks = [
        block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack(f"{order}HHIHHB", 101, 0, 0, 9, 1, 9)),
        block(1, struct.pack(f"{order}HHI", 1, 0, 0)),
        block(4, bytes(4)),
    ]
    for number, (time, _, data) in enumerate(packets):
        data = bytes(12) + b"\x81\0\0\5\x08\0" + data if number % 2 else data
        ticks = divmod(round(time * (1e6 if number % 2 else 1e9)), 1 << 32)
        head = struct.pack(f"{order}5I", number % 2, *ticks, len(data), len(data))
        blocks.append(block(6, head + data))
    return b"".join(blocks)


@pytest.mark.parametrize("testbed", ["sim", "processes"])
def test_a_capture_holds_every_datagram_and_decodes_to_names(fairhop_here, diamond, testbed):
    said = fairhop_here("run", diamond, "--json", "--testbed", testbed, "--pcap=wire.pcap")
    result, sent = json.loads(said.out), datagrams(diamond.with_name("wire.pcap").read_bytes())
    assert len(sent) >= result["datagrams"]
    assert testbed != "sim" or sum(d.size for d in sent) == result["bytes"]
    text = fairhop_here("decode", "wire.pcap", "--topology", diamond).out
    assert len(text.splitlines()) == len(sent)
    links = {"a b", "a c", "b gw", "c gw"}
    assert {" ".join(sorted(ends)) for ends in re.findall(r"(\S+) > (\S+)", text)} == links
    assert re.search(r"a > b OPEN nonce \w{16}\n", text)
    assert re.search(r"b > gw DATA #\d+ ack \d+: .*sent=2", text)


@pytest.mark.parametrize("testbed", ["sim", "processes"])
def test_the_debug_log_traces_the_protocol(fairhop, diamond, testbed):
    log = fairhop("run", diamond, "--testbed", testbed, "--log-level=debug").stderr
    assert re.search(r"b: -> gw DATA #\d+ ack \d+: .*sent=2", log)
    assert "a: phase settled" in log and re.search(r"a: routes via . \(2\), . \(2\)", log)
    assert "left out" not in log


@pytest.mark.parametrize("form", ["<", ">", "gzip"])
def test_other_containers_read_alike(fairhop_here, capture, form):
    data, expected = capture.read_bytes(), fairhop_here("decode", capture).out
    other = gzip.compress(data) if form == "gzip" else pcapng(frames(io.BytesIO(data)), form)
    capture.write_bytes(other)
    assert fairhop_here("decode", capture).out == expected


def test_a_cut_off_capture_is_explained_as_far_as_it_goes(fairhop_here, capture):
    whole = fairhop_here("decode", capture).out.splitlines()
    capture.write_bytes(capture.read_bytes()[:-5])
    said = fairhop_here("decode", capture, expect=2)
    assert said.out.splitlines() == whole[:-1]
    assert f"it is cut off after packet {len(whole) - 1}" in said.err


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda data: b"", "it is empty"),
        (lambda data: b'{"t": 0}', "no pcap or pcapng capture"),
        (lambda data: data[:10], "it is cut off"),
        (lambda data: gzip.compress(data)[:20], "it is cut off"),
        (lambda data: data[:20] + struct.pack("<I", 127) + data[24:], "its link type is 127"),
        (lambda data: data[:32] + b"\xff" * 4 + data[36:], "it is damaged"),
        (lambda data: data.replace(b"\x40\x11", b"\x40\x06"), "is a whole fairhop control"),
    ],
)
def test_a_foreign_capture_gets_one_line(fairhop_here, capture, edit, cause):
    capture.write_bytes(edit(capture.read_bytes()))
    (line,) = fairhop_here("decode", capture, expect=2).err.splitlines()
    assert cause in line and "wire.pcap" in line


def test_no_damage_gives_more_than_an_input_error(capture):
    rng, data = random.Random(1), capture.read_bytes()
    forms = [data[:600], pcapng(frames(io.BytesIO(data)), "<")[:600]]
    read = 0
    for _ in range(2000):
        damaged = bytearray(rng.choice(forms))
        for _ in range(3):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        with suppress(InputError):
            for frame in frames(io.BytesIO(damaged)):
                read += bool(udp(frame))
    assert read > 2000


@pytest.mark.system
def test_tcpdump_reads_our_capture(capture):
    needs.command("tcpdump")
    with capture.open("rb") as file:
        text = subprocess.check_output(["tcpdump", "-nvr", "-"], stdin=file, text=True)
    assert "10.1.0.1.7470 > 10.1.0.2.7470: UDP" in text and "bad" not in text


@pytest.mark.system
@pytest.mark.parametrize(
    ("flags", "host"), [("-i lo", "127.0.0.1"), ("-i any", "::1"), ("-i lo -s 60", "127.0.0.1")]
)
def test_we_read_tcpdumps_capture(fairhop_here, capture, flags, host):
    needs.command("tcpdump")
    needs.that(not namespace.missing(), f"needs {namespace.missing()}")
    payload = datagrams(capture.read_bytes())[0].payload
    with closing(Namespace()) as space, capture.open("wb") as file:
        space.ip(["link set lo up"])
        command = ["tcpdump", *flags.split(), "--immediate-mode", "-c1", "-w-", "udp"]
        with space.popen(*command, stdout=file, stderr=subprocess.PIPE) as tcpdump:
            assert any("listening" in line for line in tcpdump.stderr)
            with space.entered():
                sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, 2)
            with sock:
                sock.sendto(payload, (host, 7470))
            tcpdump.wait(30)
    said = fairhop_here("decode", capture, expect=2 if "-s" in flags else 0)
    assert (f"of {len(payload)} bytes were" if "-s" in flags else ":7470 OPEN nonce") in said.out
