"""Forwarding in user space, for applications that send UDP."""
