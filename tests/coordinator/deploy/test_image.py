"""Which base `fairhop image` picks, and what it says when it fails, against a mock client."""

import os

import pytest

CLIENT = """#!/bin/sh
echo "$@" >> "$CALLS"
case "$1" in
    $FAILS) printf 'Step 3/9\\n\\033[91mERROR: no luck\\n\\033[0mreturned 1\\n' >&2; exit 1 ;;
    images) for last; do :; done; case " $IMAGES " in *" $last "*) echo 0123 ;; esac ;;
    build) for word; do case $word in --iidfile=*) echo sha256:0123 > "${word#*=}" ;; esac; done ;;
esac
"""


@pytest.fixture
def build(fairhop, tmp_path):
    (tmp_path / "docker").write_text(CLIENT)
    (tmp_path / "docker").chmod(0o755)
    calls = tmp_path / "calls"

    def run(*arguments, **variables):
        defaults = {"FAILS": "nothing", "IMAGES": "", "FAIRHOP_BASE": "", "PATH": str(tmp_path)}
        environment = os.environ | defaults | {"CALLS": str(calls)} | variables
        done = fairhop("image", *arguments, env=environment)
        return done, calls.read_text() if calls.exists() else ""

    return run


@pytest.mark.parametrize(
    ("arguments", "variables", "base", "pulled"),
    [
        ([], {}, "python:3.11-slim", True),
        ([], {"IMAGES": "python:3.11-slim"}, "python:3.11-slim", False),
        ([], {"IMAGES": "fairhop-debian:bookworm fairhop-base:local"}, "fairhop-base:local", False),
        ([], {"FAIRHOP_BASE": "mine"}, "mine", False),
        (["--base", "other"], {"FAIRHOP_BASE": "mine"}, "other", False),
    ],
)
def test_the_choice_of_base(build, arguments, variables, base, pulled):
    done, calls = build(*arguments, **variables)
    assert (done.returncode, done.stdout) == (0, "fairhop:local\n")
    assert f"--build-arg=BASE={base} " in calls
    assert ("pull python:3.11-slim" in calls) == pulled


def test_without_a_registry_it_turns_to_the_offline_base(build):
    done, _ = build(FAILS="pull")
    assert done.returncode == 1
    assert done.stderr.endswith("cannot build the offline base: that needs root and debootstrap\n")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"FAILS": "build"}, "cannot build fairhop:local: ERROR: no luck"),
        ({"FAILS": "version"}, "cannot reach the Docker engine: ERROR: no luck"),
        ({"PATH": "/nowhere"}, "cannot reach the Docker engine: docker is not installed"),
    ],
)
def test_a_failure_is_one_line_with_its_cause(build, variables, message):
    done, _ = build("--base=any", **variables)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, f"fairhop: {message}")
