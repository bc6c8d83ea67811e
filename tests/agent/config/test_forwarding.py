import pytest
from pydantic import ValidationError

from agent.common.errors import InputError
from agent.config.forwarding import ForwardingConfig

RELAY = {"forwarding": "udp"}
KERNEL = {"forwarding": "kernel", "prefix": ["10.3.0.0/16"]}


def test_addresses_are_spelt_as_the_kernel_spells_them():
    config = ForwardingConfig(
        forwarding="kernel", prefix=["10.3.0.1", "FD00:0::/64"], own_address=["10.2.0.5/24"]
    )
    assert config.prefix == ("10.3.0.1/32", "fd00::/64")
    assert config.own_address == ("10.2.0.5/24",)


def test_a_bare_port_is_on_loopback():
    assert ForwardingConfig(**RELAY, relay_listen="9000").relay_listen == "127.0.0.1:9000"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"forwarding": "kernel"}, "needs --prefix"),
        (KERNEL | {"prefix": ["10.3.0.1/16"]}, "host bits"),
        (KERNEL | {"own_address": ["fd00::1"]}, "its IP version"),
        (KERNEL | {"route_table": 255}, "kernel's own"),
        (KERNEL | {"route_protocol": 4}, "route_protocol"),
        (KERNEL | {"relay_listen": "9000"}, "need --forwarding udp"),
        (KERNEL | {"rate_unit": 5}, "--own-address"),
        (KERNEL | {"mark_mask": "0x1f"}, "even number of bits"),
        (KERNEL | {"mark_mask": "top"}, "such as 0x"),
        (KERNEL | {"route_table": 104_001}, "--pin-table"),
        (KERNEL | {"rule_priority": 32_700}, "rule_priority"),
        (RELAY | {"prefix": ["::/0"]}, "need --forwarding kernel"),
        (RELAY | {"rate_unit": 5}, "--relay-listen"),
        (RELAY | {"relay_listen": "127.0.0.1"}, "IP:PORT"),
        (RELAY | {"relay_deliver": "collector:9000"}, "IP:PORT"),
        (RELAY | {"relay_deliver": "0"}, "other than 0"),
        (RELAY | {"relay_listen": "9000", "relay_deliver": "127.0.0.1:9000"}, "must differ"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises((ValidationError, InputError), match=cause):
        ForwardingConfig(**options)
