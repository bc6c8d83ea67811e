"""Sockets, timers and signals around the protocol, and the uplink to the coordinator."""
