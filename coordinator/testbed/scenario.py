"""Faults and changes, applied to a running network one step at a time."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from agent.common.errors import InputError
from agent.common.validation import show, validate
from agent.model.table import Frozen, NodeId
from coordinator.convergence import Pair
from coordinator.testbed.base import Testbed
from coordinator.topology.change import Change, apply
from coordinator.topology.documents import read_document
from coordinator.topology.model import Topology

MAX_STEPS = 10_000


class Step(Frozen):
    """Exactly one of these."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    kill: NodeId | None = None
    stop: NodeId | None = None
    start: NodeId | None = None
    cut: tuple[NodeId, NodeId] | None = None
    heal: tuple[NodeId, NodeId] | None = None
    set: Change | None = None

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        if len(self.model_fields_set) != 1 or not any(dict(self).values()):
            raise ValueError(f"a step is exactly one of {', '.join(Step.model_fields)}")
        return self

    def to_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)

    def __str__(self) -> str:
        (verb,) = self.model_fields_set
        if self.set is None:
            return " ".join([verb, *self._nodes])
        subject = [self.set.node] if self.set.node else self.set.link or []
        return " ".join([verb, *subject, *(f"{k}={v}" for k, v in self.set.values.items())])

    def check(self, topology: Topology) -> Topology:
        """The topology after this step. Raises InputError if the step does not fit it."""
        if self.set:
            return apply(topology, self.set)
        for name in self._nodes:
            topology.node(name)
        if ends := self.cut or self.heal:
            a, b = ends
            if not any((x.source, x.target) in ((a, b), (b, a)) for x in topology.links):
                raise InputError(f"there is no link between {show(a)} and {show(b)}")
        return topology

    @property
    def _nodes(self) -> tuple[str, ...]:
        node = self.kill or self.stop or self.start
        return (node,) if node else self.cut or self.heal or ()


class _File(Frozen):
    version: Literal[1] = 1
    steps: Annotated[list[Any], Field(max_length=MAX_STEPS)]


def read(path: Path, topology: Topology) -> list[Step]:
    """Read a scenario and rehearse it, so that a mistake shows before anything is started."""
    steps = []
    for number, entry in enumerate(validate(_File, read_document(path), str(path)).steps, 1):
        place = f"{path}: step {number}"
        steps.append(validate(Step, entry, place))
        try:
            topology = steps[-1].check(topology)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return steps


async def play(step: Step, testbed: Testbed) -> bool:
    """Apply a step. False if it asks for what is already so, such as a dead node's death."""
    topology, faults = step.check(testbed.topology), testbed.faults
    if step.set:
        await testbed.change(topology)
    elif step.kill and step.kill not in faults.dead:
        await testbed.kill(step.kill)
    elif step.stop and step.stop not in faults.dead:
        await testbed.stop(step.stop)
    elif step.start and step.start in faults.dead:
        await testbed.start(step.start)
    elif step.cut and Pair(step.cut) not in faults.cut:
        await testbed.cut(*step.cut)
    elif step.heal and Pair(step.heal) in faults.cut:
        await testbed.heal(*step.heal)
    else:
        return False
    return True
