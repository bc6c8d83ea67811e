import asyncio

import pytest

from agent.common import loop
from agent.common.errors import FairhopError
from coordinator.deploy import tools


def test_a_command_gets_its_input():
    assert loop.run(tools.run("cat", stdin="a\nü", doing="copy")) == "a\nü"


@pytest.mark.parametrize("stdin", ["", "unread"])
def test_a_command_that_ends_before_it_is_fed_is_judged_by_its_exit(stdin, monkeypatch):
    start = asyncio.create_subprocess_exec

    async def outrun(*command, **options):
        process = await start(*command, **options)
        await process.wait()
        await asyncio.sleep(0.01)  # for the loop to close its pipes
        return process

    monkeypatch.setattr(asyncio, "create_subprocess_exec", outrun)
    assert loop.run(tools.run("echo", "done", stdin=stdin, doing="echo")) == "done"
    with pytest.raises(FairhopError, match="cannot fail: no reason given"):
        loop.run(tools.run("false", stdin=stdin, doing="fail"))
