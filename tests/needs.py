"""What a test needs from the machine. A missing need skips it, or fails it where `CI` is set."""

import importlib.util
import os
import shutil
import socket
import subprocess

import pytest


def that(condition, reason):
    __tracebackhide__ = True  # a skip is then reported at the test, not here
    if condition:
        return
    if os.environ.get("CI"):
        pytest.fail(f"CI may not skip: {reason}", pytrace=False)
    pytest.skip(reason, allow_module_level=True)


def root():
    __tracebackhide__ = True
    that(os.geteuid() == 0, "needs root")


def command(*names):
    __tracebackhide__ = True
    for name in names:
        that(shutil.which(name), f"needs the command {name}")


def module(name):
    __tracebackhide__ = True
    that(importlib.util.find_spec(name), f"needs the Python package {name}")


def docker():
    __tracebackhide__ = True
    command("docker")
    answer = subprocess.run(["docker", "info"], capture_output=True, timeout=60)
    that(answer.returncode == 0, "needs a running Docker engine")


def ipv6():
    __tracebackhide__ = True
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as probe:
            probe.bind(("::1", 0))
    except OSError:
        that(False, "needs IPv6 on loopback")
