"""Keeping each neighbour's copy of a `Statement` up to date: wire, authentication, liveness."""
