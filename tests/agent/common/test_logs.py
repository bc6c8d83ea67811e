import json
import subprocess
import sys

from agent.common import logs


def logged(style, statement):
    script = f"from agent.common import logs; logs.setup({style!r}, 'info'); {statement}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    return done.stderr.splitlines()


def test_a_name_can_neither_forge_a_line_nor_steer_the_terminal():
    statement = r"logs.get('a\nb').info('%s is up', '\x1b[2J')"
    [line] = logged("text", statement)
    assert line.endswith(r"info    a\nb: \x1b[2J is up")
    [line] = logged("json", statement)
    assert json.loads(line).items() >= {"node": "a\nb", "message": "\x1b[2J is up"}.items()


def test_a_flood_of_one_line_is_cut_short_and_others_still_pass():
    flood = "[logs.get().warning('bad %d', n) for n in range(5000)]\nlogs.get().info('other')"
    lines = logged("text", flood)
    assert logs.BURST <= len(lines) < 2 * logs.BURST
    assert lines[-1].endswith("other")
