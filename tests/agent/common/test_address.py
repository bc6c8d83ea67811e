import socket
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.common import address
from agent.common.address import Endpoint, Peer
from agent.common.errors import InputError


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("10.0.0.1", "10.0.0.1", 7),
        (" relay-1.example:80 ", "relay-1.example", 80),
        ("compose_name_1", "compose_name_1", 7),
        (":9", "*", 9),
        ("::1", "::1", 7),
        ("[::1]", "::1", 7),
        ("[fe80::1%eth0]:9", "fe80::1%eth0", 9),
    ],
)
def test_the_usual_spellings_are_read(text, host, port):
    endpoint = address.parse(text, 7)
    assert endpoint == (host, port)
    assert address.parse(str(endpoint), 1) == endpoint


@pytest.mark.parametrize("text", ["", "a b", "a:", "a:-1", "a:65536", "http://a:1", "[::1", "a..b"])
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        address.parse(text, 7)


@pytest.mark.parametrize("text", ["0.0.0.0", "[::]:5", ":5", "a,0.0.0.0:5", "a:0"])
def test_a_wildcard_is_no_destination(text):
    with pytest.raises(InputError, match="nobody can be reached"):
        address.parse_destinations(text)


@settings(derandomize=True, deadline=None)
@given(st.text("ab01:[]%., \n²"))
def test_any_text_is_an_address_or_an_input_error(text):
    with suppress(InputError):
        assert 0 <= address.parse(text, 7).port <= 65535


def test_an_ipv4_peer_is_the_same_on_a_dual_stack_socket():
    peer = Peer("127.0.0.2", 9)
    assert peer.sockaddr(socket.AF_INET6) == ("::ffff:127.0.0.2", 9, 0, 0)
    assert Peer.of(peer.sockaddr(socket.AF_INET6)) == peer


def test_a_port_in_use_is_named():
    with address.bind_udp(Endpoint("127.0.0.1", 0)) as first:
        taken = address.local(first)
        with pytest.raises(InputError, match=f"UDP {taken}: address already in use"):
            address.bind_udp(taken)
