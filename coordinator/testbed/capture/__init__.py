"""Packet captures: writing a run's control datagrams, and reading anybody's."""
