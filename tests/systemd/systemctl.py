"""As much of `systemctl` as the deployment page uses, for hosts on which systemd does not run."""

import os
import select
import shlex
import signal
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

UNITS = Path("/etc/systemd/system")


def read(unit):
    settings = defaultdict(list)
    for path in UNITS / f"{unit}.service", *UNITS.glob(f"{unit}.service.d/*.conf"):
        for line in path.read_text().splitlines():
            name, _, value = line.partition("=")
            settings[name] += shlex.split(value) if not line.startswith("#") else []
    return settings


def start(unit):
    settings = read(unit)
    (user,), (state,) = settings["User"], settings["StateDirectory"]
    subprocess.run(["install", "-d", "-o", user, f"/var/lib/{state}"], check=True)
    environment = dict(pair.split("=", 1) for pair in settings["Environment"])
    # The interpreter under test may lie in a private home folder.
    granted = ["CAP_DAC_READ_SEARCH", *settings["AmbientCapabilities"]]
    capabilities = ",".join(f"+{name.removeprefix('CAP_').lower()}" for name in granted)
    with Path(f"/run/{unit}.log").open("a") as log:
        process = subprocess.Popen(
            [
                *("setpriv", "--no-new-privs", "--init-groups", "--reuid", user, "--regid", user),
                *("--inh-caps", capabilities, "--ambient-caps", capabilities),
                *settings["ExecStart"],
            ],
            env=environment | {"PATH": os.defpath, "STATE_DIRECTORY": f"/var/lib/{state}"},
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    Path(f"/run/{unit}.pid").write_text(str(process.pid))


def main_pid(unit):
    return Path(f"/run/{unit}.pid").read_text()


def stop(unit):
    process = os.pidfd_open(int(main_pid(unit)))
    signal.pidfd_send_signal(process, signal.SIGTERM)
    select.select([process], [], [])


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["enable", "--now", unit] | ["start", unit]:
            start(unit)
        case ["stop", unit]:
            stop(unit)
        case ["restart", unit]:
            stop(unit)
            start(unit)
        case ["reload", unit]:
            command = " ".join(read(unit)["ExecReload"])
            subprocess.run(command, shell=True, env={"MAINPID": main_pid(unit)}, check=True)
        case ["daemon-reload"]:
            pass
        case _:
            sys.exit(f"systemctl: {sys.argv[1:]} is not imitated")
