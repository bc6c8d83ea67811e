"""Forwarding by the Linux kernel, along routes that the agent installs."""
