"""Faults and changes for a running network: what a step is, and reading a file of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from agent.common.errors import InputError
from agent.common.validation import show, validate
from agent.model.table import Frozen, NodeId
from coordinator.testbed.base import Testbed
from coordinator.topology.change import StepChange, apply
from coordinator.topology.documents import read_document
from coordinator.topology.model import Name, Topology

MAX_STEPS = 10_000
MAX_AT_S = 7 * 86_400
VERBS = ("kill", "stop", "start", "pause", "resume", "cut", "heal", "set", "mark")


class Step(Frozen):
    """Exactly one of the verbs. Without `at`, it waits until the network has settled."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    at: Annotated[float, Field(ge=0, le=MAX_AT_S, allow_inf_nan=False)] | None = None
    kill: NodeId | None = None
    stop: NodeId | None = None
    start: NodeId | None = None
    pause: NodeId | None = None
    resume: NodeId | None = None
    cut: tuple[NodeId, NodeId] | None = None
    one_way: bool = False  # cut only what the first end sends
    heal: tuple[NodeId, NodeId] | None = None
    set: StepChange | None = None
    mark: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_a_number_for_a_time(cls, data: object) -> object:
        if isinstance(data, dict) and isinstance(at := data.get("at", 0), bool | None):
            raise ValueError(f"at is {show(at)}, but it must be a number of seconds")
        return data

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        verbs = self.model_fields_set.intersection(VERBS)
        if len(verbs) != 1 or not getattr(self, self.verb):
            raise ValueError(f"a step is exactly one of {', '.join(VERBS)}")
        if self.one_way and not self.cut:
            raise ValueError("one_way goes with cut only")
        return self

    @property
    def verb(self) -> str:
        return next(verb for verb in VERBS if verb in self.model_fields_set)

    @property
    def node(self) -> str | None:
        return self.kill or self.stop or self.start or self.pause or self.resume

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)

    def __str__(self) -> str:
        if self.set:
            subject = [self.set.node] if self.set.node else self.set.link or []
            values = dict(self.set.values)
            values |= values.pop("emulate") if values.get("emulate") else {}
            return " ".join(["set", *subject, *(f"{k}={_plain(v)}" for k, v in values.items())])
        words = self.cut or self.heal or [self.node or self.mark or ""]
        return f"{self.verb} {(' -> ' if self.one_way else ' ').join(words)}"

    def check(self, topology: Topology) -> Topology:
        """The topology after this step. Raises InputError if the step does not fit it."""
        if self.set:
            return apply(topology, self.set)
        if self.node:
            topology.node(self.node)
        if ends := self.cut or self.heal:
            a, b = (topology.node(end).id for end in ends)
            if not any((x.source, x.target) in ((a, b), (b, a)) for x in topology.links):
                raise InputError(f"there is no link between {show(a)} and {show(b)}")
        return topology


class _File(Frozen):
    version: Literal[1] = 1
    steps: Annotated[list[Any], Field(max_length=MAX_STEPS)]


def read(path: Path, topology: Topology) -> list[Step]:
    """Read a scenario and rehearse it, so that a mistake shows before anything is started."""
    return rehearse(read_document(path), str(path), topology)


def rehearse(document: object, source: str, topology: Topology) -> list[Step]:
    steps: list[Step] = []
    latest = 0.0
    dead: set[str | None] = set()
    for number, entry in enumerate(validate(_File, document, source).steps, 1):
        place = f"{source}: step {number}"
        step = validate(Step, entry, place)
        try:
            topology = step.check(topology)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if step.at is not None and step.at < latest:
            raise InputError(f"{place}: at is {step.at:g}, but an earlier step is at {latest:g}")
        if step.pause and step.pause in dead:
            raise InputError(f"{place}: {show(step.pause)} is not running, so it cannot be paused")
        latest, dead = step.at or latest, (dead | {step.kill, step.stop}) - {step.start}
        steps.append(step)
    return steps


def vet(steps: Sequence[Step], testbed: Testbed) -> list[str]:
    """Refuse what this testbed cannot play, and return notes on what it will do only in part."""
    for number, step in enumerate(steps, 1):
        if step.pause and not testbed.can_pause():
            raise InputError(f"step {number}: {_shared(step.pause)}; raise --processes")
    asked = [link.emulate for link in testbed.topology.links]
    asked += [step.set.emulate for step in steps if step.set]
    return testbed.shortfalls([given for given in asked if given])


async def play(step: Step, testbed: Testbed) -> bool:
    """Apply a step now. False if it asks for what is already so, such as a dead node's death."""
    async with testbed.turn:
        return await _play(step, testbed)


async def _play(step: Step, testbed: Testbed) -> bool:
    topology = step.check(testbed.current())
    node, paused = step.node or "", testbed.paused
    running = node in paused or node not in testbed.faults.dead
    if step.pause and not running:
        raise InputError(f"{show(node)} is not running, so it cannot be paused")
    if step.pause and not testbed.can_pause():
        raise InputError(_shared(node))
    testbed.record(lambda recorder, t: recorder.step(t, step.to_json()))
    if testbed.on_step:
        testbed.on_step(step)
    if step.set:
        await testbed.change(topology)
    elif step.kill and running:
        await testbed.kill(node)
    elif step.stop and running:
        await testbed.stop(node)
    elif step.start and not running:
        await testbed.start(node)
    elif step.pause and node not in paused:
        await testbed.pause(node)
    elif step.resume and node in paused:
        await testbed.resume(node)
    elif step.cut and not _ways(*step.cut, step.one_way) <= testbed.blocked:
        await testbed.cut(*step.cut, one_way=step.one_way)
    elif step.heal and _ways(*step.heal, False) & testbed.blocked:
        await testbed.heal(*step.heal)
    else:
        return step.mark is not None
    return True


def _plain(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _shared(node: str) -> str:
    return f"{show(node)} shares its process, so it cannot be paused alone"


def _ways(a: str, b: str, one_way: bool) -> set[tuple[str, str]]:
    return {(a, b)} if one_way else {(a, b), (b, a)}
