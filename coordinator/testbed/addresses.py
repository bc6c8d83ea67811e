"""Node N, counted from 1 in the order of the topology, has the N-th address of these networks."""

from ipaddress import IPv4Network, IPv6Network

Networks = dict[int, IPv4Network | IPv6Network]  # by IP version
LINK_NETWORKS: Networks = {4: IPv4Network("10.1.0.0/16"), 6: IPv6Network("fd00:1::/64")}
OWN_NETWORKS: Networks = {4: IPv4Network("10.2.0.0/16"), 6: IPv6Network("fd00:2::/64")}
