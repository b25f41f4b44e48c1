"""Running the filter and the smoother over any number of dates, a block at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.estimation.process.filtering import (
    Dates,
    FilteredDate,
    Retraced,
    filter_block,
    retrace_block,
    smooth_block,
)
from termstruct.estimation.process.kalman import ProcessSystem, State, Timing
from termstruct.estimation.process.observations import ProcessPacker, padded_closely
from termstruct.estimation.process.slots import StateSlots
from termstruct.runtime.driver import Chunk
from termstruct.runtime.threads import scan_threads

Kept = TypeVar("Kept")

_BLOCK = 16


@dataclasses.dataclass(frozen=True)
class Memory:
    """All that the filter needs in order to carry on.

    Attributes:
        mean, covariance: Those of the system's blocks, and then of each bond's own effect.
        realised, expected, unconfirmed: As in `State`.
        time: The last date, in trading years. It is None before the first.
        bonds: The table of a `StateSlots`, with the `suspect` and the `predictive_sd` of each bond.
        maturities: The quotes that vouch for the ends of the curve. See `passes`.
        shared: In a joint fit, the response of the state to the normals that all the members
            share. `covariance` is then that of the rest of its error.
    """

    system: ProcessSystem
    mean: Floats
    covariance: Floats
    realised: Floats
    expected: Floats
    unconfirmed: Floats
    time: float | None = None
    bonds: pd.DataFrame | None = None
    maturities: pd.DataFrame | None = None
    shared: Floats | None = None

    @classmethod
    def blank(cls, system: ProcessSystem) -> "Memory":
        """The memory before any date."""
        size, none = system.size, np.zeros(2)
        return cls(system, np.zeros(size), np.eye(size), none, none, np.zeros(()))

    @classmethod
    def of(cls, system: ProcessSystem, state: Any, time: float, bonds: pd.DataFrame) -> "Memory":
        """The memory of a `State`, without the slots that no bond has had."""
        size, slots = system.size + len(bonds), slice(len(bonds))
        bonds = bonds.assign(suspect=state.suspect[slots], predictive_sd=state.predictive_sd[slots])
        known = state.mean[:size], state.covariance[:size, :size]
        return cls(system, *known, state.realised, state.expected, state.unconfirmed, time, bonds)

    def state_with(self, slots: int) -> State:
        """The state, with empty slots added to make this many."""
        size, total = len(self.mean), self.system.size + slots
        covariance, suspect, predictive_sd = np.eye(total), np.zeros(slots, bool), np.zeros(slots)
        covariance[:size, :size] = self.covariance
        if (bonds := self.bonds) is not None:
            suspect[: len(bonds)], predictive_sd[: len(bonds)] = bonds.suspect, bonds.predictive_sd
        known = np.pad(self.mean, (0, total - size)), covariance, self.realised, self.expected
        return State._make([*known, suspect, predictive_sd, self.unconfirmed])


class History:
    """The dates `days` of some packed quotes, which follow a memory.

    `times` has each date's trading years. `lives` has the years for which each quote's bond will go
    on being quoted. `shocks` says whether part of the curve may move by itself.
    """

    def __init__(
        self,
        packer: ProcessPacker,
        days: Ints,
        times: Floats,
        lives: Floats,
        start: Memory,
        shocks: bool = True,
    ) -> None:
        self.shocks = shocks
        self.packer, self.start, self.end = packer, start, float(times[days[-1]])
        self.blocks = packer.chunks(days, _BLOCK)
        self.elapsed = np.full(len(times), -1.0)
        self.elapsed[days[1:]] = np.diff(times[days])
        if start.time is not None:
            self.elapsed[days[0]] = times[days[0]] - start.time
        self.state_slots, ids = (
            StateSlots(start.bonds),
            packer.quotes.table.id.astype(str).to_numpy(object),
        )
        self.uses = {}
        for day in days.tolist():
            rows = packer.order[packer.offsets[day] : packer.offsets[day + 1]]
            self.uses[day] = self.state_slots.assign(times[day], ids[rows], lives[rows])
        self.slots = padded_closely(len(self.state_slots.ids))

    def inputs(self, block: Chunk) -> Dates:
        """A block's dates, stacked along a first axis."""
        slots = np.zeros((block.length, block.width), int)
        fresh = np.zeros((block.length, self.slots), bool)
        for i, day in enumerate(block.days):
            use = self.uses[day]
            slots[i, : len(use.slots)], fresh[i, use.fresh] = use.slots, True
        active = np.arange(block.length) < len(block.days)
        timing = Timing(self.elapsed[block.padded], slots, fresh, active, active & self.shocks)  # type: ignore[arg-type]
        return Dates(timing, *self.packer.observed(block))

    def run(
        self,
        system: ProcessSystem,
        keep: Callable[[Chunk, Dates, FilteredDate], Kept],
        robust: bool,
        smooth: bool = False,
        progress: bool | None = False,
    ) -> tuple[list[Kept], Memory]:
        """Filter or smooth. Returns what `keep` takes from each block, and the last memory."""

        def forward(state: State, dates: Dates) -> tuple[State, tuple[State, FilteredDate]]:
            after, found = filter_block(robust, system, state, dates)
            return after, (state, found)

        def finish(block: Chunk, dates: Dates, filtered: tuple[State, FilteredDate]) -> Any:
            before, found = filtered
            if not smooth:
                return keep(block, dates, found)
            unknown: Any = None  # These are large, and the smoother replaces them.
            fitted = found.fitted._replace(root=unknown, gains=unknown)
            return block, before, found._replace(fitted=fitted, own=unknown)

        first, bar = self.start.state_with(self.slots), {"title": "Filtering", "progress": progress}
        state, kept = scan_threads(self.inputs, forward, finish, first, self.blocks, **bar)
        if smooth:
            kept = self._smoothed(system, state, kept, keep, progress)
        return kept, Memory.of(system, state, self.end, self.state_slots.to_frame())

    def _smoothed(
        self,
        system: ProcessSystem,
        last: State,
        filtered: list[tuple[Chunk, State, FilteredDate]],
        keep: Callable[[Chunk, Dates, FilteredDate], Kept],
        progress: bool | None,
    ) -> list[Kept]:
        """What `keep` takes from each block, given the state before it and its filtered dates."""

        def retrace(item: tuple[Chunk, State, FilteredDate]) -> tuple[Dates, Retraced]:
            dates, (_, before, found) = self.inputs(item[0]), item
            return dates, retrace_block(system, before, found.settled(dates))

        def backward(after: Any, prepared: tuple[Dates, Retraced]) -> Any:
            return smooth_block(system, after, prepared[0].timing.active, prepared[1])

        def finish(item: Any, prepared: tuple[Dates, Retraced], smoothed: Any) -> Kept:
            (block, _, found), (posterior, own) = item, smoothed
            fitted = found.fitted._replace(**posterior)
            return keep(block, prepared[0], found._replace(fitted=fitted, own=own))

        first, bar = (last.mean, last.covariance), {"title": "Smoothing", "progress": progress}
        return scan_threads(retrace, backward, finish, first, filtered[::-1], **bar)[1][::-1]
