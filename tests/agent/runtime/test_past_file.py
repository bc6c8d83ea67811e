"""The note that one start leaves for the next."""

import pytest

from agent.common import logs
from agent.config.schema import Config
from agent.protocol.succession import Past
from agent.protocol.tuning import Tuning
from agent.runtime.past_file import PastFile


def past_file(state, **options):
    config = Config(id="a", discover=["eth0"], insecure=True, state=state, **options)
    return PastFile(config, Tuning(config.hello), logs.get())


def test_a_first_start_waits_for_nobody_and_one_that_cannot_know_assumes_the_worst(tmp_path):
    assert past_file(tmp_path).read(inherited=False) == Past(frozenset(), 0)
    assert past_file(tmp_path).read(inherited=True) == Past(None, 3)
    assert past_file(None).read(inherited=False) == Past(None, 3)
    assert past_file(None).read(inherited=True) == Past(None, 18)


def test_a_planned_end_names_who_may_wait_and_a_crash_does_not(tmp_path):
    past_file(tmp_path).write(Past(frozenset("bc"), 18), final=True)
    planned = past_file(tmp_path).read(inherited=True)
    assert planned == (frozenset("bc"), pytest.approx(18, 0.5), None)
    past_file(tmp_path, hello=10).write(Past(frozenset("bc"), 0), final=False)
    assert past_file(tmp_path).read(inherited=True) == Past(None, 30), "by the old hello interval"


@pytest.mark.parametrize("text", ["", "{", '{"version": 2}', '{"wait_s": NaN}'])
def test_a_damaged_note_is_only_a_warning(tmp_path, caplog, text):
    past_file(tmp_path).write(Past(frozenset(), 0), final=True)
    (path,) = tmp_path.iterdir()
    path.write_text(text)
    assert past_file(tmp_path).read(inherited=True) == Past(None, 18)
    assert path.name in caplog.text
