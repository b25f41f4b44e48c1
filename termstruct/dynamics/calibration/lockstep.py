"""Running the estimation of many series in step, so that they share their kernel calls.

The estimation of one series is written as a `Plan`. That is a generator which yields each kernel
call that it needs, is sent the result, and returns its estimate. So a series can take decisions of
its own, such as to search again, while each call serves all the series of a chunk that wait for it.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from termstruct.dynamics.calibration.data import CalibrationData
from termstruct.dynamics.calibration.specification import Specification
from termstruct.errors import TermstructError
from termstruct.runtime.driver import chunk_length
from termstruct.runtime.kernel import Kernel
from termstruct.runtime.threads import map_threads

Outcome = TypeVar("Outcome")

# The series in a chunk, on a CPU, by the kind of data. A CPU loops over a chunk, which saves only
# the cost of the calls. Curves and options take far longer than a call, so they go one to a thread,
# and a batch needs no compilation of its own.
_USUAL_LENGTHS = {"rates": 64, "pair": 64, "curves": 1, "options": 1}


class Subject(NamedTuple):
    """One series to be estimated, with its model, its `arrays` and its fixed parameters."""

    model: Specification
    data: CalibrationData
    arrays: Any
    fixed: Mapping[str, float]

    @classmethod
    def of(
        cls, model: Specification, data: CalibrationData, fixed: Mapping[str, float], length: int
    ) -> "Subject":
        """Pad the data to at least `length` dates. Only series of one shape can share a chunk."""
        return cls(model, data, model.arrays(data, length), fixed)


class Call(NamedTuple):
    """One series' part in a call of kernel(model, arrays, *inputs).

    `idle` holds inputs that cost the kernel little, with which to fill a chunk's spare slots.
    """

    kernel: Kernel
    inputs: tuple
    idle: tuple


Plan: TypeAlias = Generator[Call, Any, Outcome]


def run_plans(
    plan: Callable[[Subject], Plan[Outcome]],
    subjects: Sequence[Subject],
    progress: bool | None = False,
) -> list[Outcome | TermstructError]:
    """Carry out the plan for each series. One that fails has its error in place of a result."""
    groups: dict[tuple, list[int]] = {}
    for place, subject in enumerate(subjects):
        shapes = map(np.shape, jax.tree.leaves(subject.arrays))
        groups.setdefault((subject.model, *shapes), []).append(place)
    chunks = []
    for (model, *_), places in groups.items():
        length = chunk_length(len(places), _USUAL_LENGTHS[model.reads])
        chunks += [(places[at : at + length], length) for at in range(0, len(places), length)]

    def work(chunk: tuple[list[int], int]) -> dict[int, Outcome | TermstructError]:
        return _run_chunk(plan, {place: subjects[place] for place in chunk[0]}, chunk[1])

    parts = map_threads(work, chunks, title="Calibrating", progress=progress)
    outcomes = {place: outcome for part in parts for place, outcome in part.items()}
    return [outcomes[place] for place in range(len(subjects))]


def run_plan(plan: Callable[[Subject], Plan[Outcome]], subject: Subject) -> Outcome:
    """Carry out the plan for a batch of one series, and raise its error if it fails."""
    return succeeded(run_plans(plan, [subject])[0])


def succeeded(outcome: Outcome | TermstructError) -> Outcome:
    """Return a plan's result, or raise its error."""
    if isinstance(outcome, TermstructError):
        raise outcome
    return outcome


def _run_chunk(
    plan: Callable[[Subject], Plan[Outcome]], subjects: dict[int, Subject], length: int
) -> dict[int, Outcome | TermstructError]:
    plans = {place: plan(subject) for place, subject in subjects.items()}
    outcomes: dict[int, Outcome | TermstructError] = {}
    waiting: dict[Kernel, dict[int, Call]] = {}

    def resume(place: int, result: Any) -> None:
        try:
            call = plans[place].send(result)
        except StopIteration as stop:
            outcomes[place] = stop.value
        except TermstructError as error:
            outcomes[place] = error
        else:
            waiting[call.kernel] = waiting.get(call.kernel, {}) | {place: call}

    for place in plans:
        resume(place, None)
    kernel = None
    while waiting:
        # A kernel is called until no series needs it, so that the series reach the next together.
        if kernel not in waiting:
            kernel = next(iter(waiting))
        assert kernel is not None
        calls = waiting.pop(kernel)
        rows = [(subjects[place].arrays, *call.inputs) for place, call in calls.items()]
        first, call = next(iter(calls.items()))
        rows += [(subjects[first].arrays, *call.idle)] * (length - len(rows))
        stacked = jax.tree.map(lambda *values: np.array(values), *rows)
        leaves, structure = jax.tree.flatten(kernel(subjects[first].model, *stacked))
        for slot, place in enumerate(calls):
            resume(place, jax.tree.unflatten(structure, [leaf[slot] for leaf in leaves]))
    return outcomes
