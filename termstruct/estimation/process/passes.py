"""One pass over all the dates, for each of the two models."""

import dataclasses
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.errors import InputError
from termstruct.estimation.process import scales
from termstruct.estimation.process.filtering import Dates, FilteredDate
from termstruct.estimation.process.history import History, Memory
from termstruct.estimation.process.kalman import ProcessSystem
from termstruct.estimation.process.learning import learn
from termstruct.estimation.process.observations import ProcessPacker
from termstruct.estimation.process.posterior import ProcessPosterior
from termstruct.estimation.process.scales import ScalePrior
from termstruct.estimation.process.single_date import Fitted, fit_date
from termstruct.estimation.process.slots import trading_years
from termstruct.runtime.driver import Chunk, PerQuote

# A date's quotes are shared among its many scales, so each is learnt from few of them.
_PRIOR_DOF, _QUOTES_PER_DOF = 3, 6
_NORMAL = 1e6  # degrees of freedom at which Student's t is normal
_LEAP = 1.1  # times the longest maturity known
_TRUST = 3  # times the period over which such a maturity has been quoted
_KNOWN = ["id", "start", "end", "since"]


class Pass(NamedTuple):
    """The `Fitted` of all dates, by date or by quote, and the rest of a `ProcessPosterior`."""

    fitted: Any
    scales: pd.DataFrame
    dof: Floats
    spans: Floats
    own: pd.DataFrame | None = None
    own_loadings: np.ndarray | None = None
    memory: Memory | None = None
    shared: Floats | None = None


def each_date(packer: ProcessPacker, days: Ints, robust: bool, progress: bool | None) -> Pass:
    """Fit each of these days alone."""
    quotes, priors = packer.quotes, scales.CURVE | scales.NOISE | packer.effects.priors
    levels = pd.Series(quotes.yields[0]).groupby(quotes.day).median()
    model = tuple(priors), packer.effects.terms, robust

    def work(chunk: Chunk) -> Any:
        level = levels[chunk.padded].to_numpy()
        hyperprior = scales.Hyperprior.of(priors, level)
        values, fitted = fit_date(*model, hyperprior, level, *packer.observed(chunk))
        return values, marked(fitted)

    values, fitted = packer.run(work, packer.chunks(days), "Fitting", progress)
    table = pd.DataFrame(values, quotes.dates, list(priors))
    return Pass(fitted, table, degrees_of_freedom(packer), quotes.spans(packer.precisions))


def degrees_of_freedom(packer: ProcessPacker) -> Floats:
    """Those of the bands of each date, if it stands alone."""
    return _PRIOR_DOF + np.diff(packer.offsets) / _QUOTES_PER_DOF


def through_time(
    packer: ProcessPacker,
    days: Ints,
    robust: bool,
    smooth: bool,
    before: ProcessPosterior | None,
    progress: bool | None,
) -> Pass:
    """Filter or smooth these days. The scales are learnt unless a posterior comes `before`."""
    quotes, priors = packer.quotes, dynamic_priors(scales.DYNAMICS, packer)
    if before is None:
        times = trading_years(quotes.dates, None)
        start = Memory.blank(learn(packer, days, times, priors, robust))
    elif before.memory is None:
        raise InputError(
            "The dynamic model can carry on only from its last date. Update the whole fit, not one "
            "from at(date)."
        )
    else:
        start, times = before.memory, trading_years(quotes.dates, before.memory.time)
    history = history_of(packer, days, times, start)
    kept, memory = history.run(start.system, partial(kept_of, history), robust, smooth, progress)
    spans, known = remembered([packer], days, times, start.maturities, smooth)
    return gathered(history, kept, priors, spans, dataclasses.replace(memory, maturities=known))


def dynamic_priors(of_curve: dict[str, ScalePrior], packer: ProcessPacker) -> dict[str, ScalePrior]:
    """The priors of all the scales of a dynamic model."""
    own = scales.OWN if packer.quotes.kind == "bond" else {}
    return of_curve | scales.NOISE | own | packer.effects.priors


def history_of(packer: ProcessPacker, days: Ints, times: Floats, start: Memory) -> History:
    """The history of some days, in which each bond is remembered until it matures."""
    # A rate has no own effect, so its slot need only recall whether its last quote was an outlier.
    lives = packer.quotes.column("years") * (packer.quotes.kind == "bond")
    return History(packer, days, times, lives, start)


def kept_of(history: History, block: Chunk, dates: Dates, found: FilteredDate) -> tuple:
    """What `gathered` needs of a block's results."""
    bonds, system = history.packer.quotes.kind == "bond", history.start.system
    fitted = _with_own_effects(system, dates, found) if bonds else found.fitted
    fitted = fitted._replace(gains=fitted.gains * found.per_yield[..., None])
    return (marked(fitted), np.sqrt(found.multipliers)), _live_bonds(history, block, found)


def gathered(
    history: History, kept: list[tuple], names: Iterable[str], spans: Floats, memory: Memory
) -> Pass:
    """The results of all the blocks, with the scales that have these names."""
    packer, quotes = history.packer, history.packer.quotes
    results, live = zip(*kept, strict=True)
    by_first_day = {block.days[0]: x for block, x in zip(history.blocks, results, strict=True)}
    fitted, multipliers = packer.run(lambda block: by_first_day[block.days[0]], history.blocks)
    table = pd.DataFrame(multipliers, quotes.dates, ["step_multiplier", "noise_multiplier"])
    table = table.assign(**{name: float(memory.system.scales[name]) for name in names})
    found = Pass(fitted, table, np.full(len(table), _NORMAL), spans, memory=memory)
    if quotes.kind != "bond":
        return found
    day, ids, means, variances, loadings = map(np.concatenate, zip(*live, strict=True))
    own = pd.DataFrame({"date": quotes.dates[day], "id": ids, "mean": means, "variance": variances})
    return found._replace(own=own, own_loadings=loadings)


def marked(fitted: Fitted) -> Any:
    """Mark the arrays that have one entry per quote, for the driver to gather."""
    return Fitted._make([fitted.mean, fitted.root, *map(PerQuote, fitted[2:])])


def _with_own_effects(system: ProcessSystem, dates: Dates, found: FilteredDate) -> Fitted:
    """A block's results, with the persistent effect of each quote's bond as its gap."""
    own, slots = found.own, np.asarray(dates.timing.slots)
    deviations = np.sqrt(own.variances + np.sum(own.loadings**2, axis=-1))
    means, deviations = (np.take_along_axis(x, slots, axis=1) for x in (own.means, deviations))
    sds = scales.own_sds(system.scales, dates.covariates.durations)
    return found.fitted._replace(gaps=sds * means, scores=means / np.maximum(deviations, 1e-300))


def _live_bonds(history: History, block: Chunk, found: FilteredDate) -> tuple:
    """For each date of a block and each live bond: its day, its id and its `OwnEffects`."""
    uses = [history.uses[day] for day in block.days]
    places = np.repeat(range(len(uses)), [len(use.live) for use in uses])
    live = places, np.concatenate([use.live for use in uses])
    means, loadings, variances = (np.asarray(x)[live] for x in found.own)
    ids = np.concatenate([use.ids for use in uses])
    return block.days[places], ids, means, variances, loadings.astype(np.float32)


def remembered(
    packers: Sequence[ProcessPacker],
    days: Ints,
    times: Floats,
    known: pd.DataFrame | None,
    smooth: bool = False,
) -> tuple[Floats, pd.DataFrame]:
    """The spans of these days, widened by the maturities of other dates, and what to carry on.

    A maturity from another date counts for less, by the time between the two. `known` has, by id,
    the quotes that were the shortest or the longest of a date, and the `start` and the `end` that
    they vouch for on the clock of `times`. One that leaps beyond the rest may be a typing slip. So
    it lapses when it goes unquoted for much longer than it had been quoted, `since` the leap.
    """
    spans, trusted = np.full((2, len(times), 2), np.nan)
    columns = [
        # One label may stand for a quote in each of several curves.
        (
            x.quotes.day,
            np.char.add(x.quotes.column("id").astype(str), " " * k),
            x.quotes.column("years"),
        )
        for k, x in enumerate(packers)
    ]
    used = [[x[packer.order] for x in own] for own, packer in zip(columns, packers, strict=True)]
    on, ids, years = map(np.concatenate, zip(*used, strict=True))
    order = np.lexsort((years, on))
    offsets = np.searchsorted(on[order], np.arange(len(times) + 1))
    seen = {} if known is None else {row[0]: tuple(row[1:]) for row in known.itertuples(False)}

    def longest(now: float) -> float:
        last = ((end, (end - start) / 2, since) for start, end, since in seen.values())
        return max(
            (end - now for end, t, since in last if now - t < _TRUST * (t - since)), default=0
        )

    for day in days:
        rows, now = order[offsets[day] : offsets[day + 1]], times[day]
        spans[day] = years[rows[[0, -1]]]
        limit, again = _LEAP * longest(now) if seen else np.inf, np.isin(ids[rows], list(seen))
        for row in np.union1d(rows[again], rows[[0, -1]]):  # A bond's latest terms are its terms.
            _, end, since = seen.get(ids[row], (0, -np.inf, 0))
            if not end - now - 1 < years[row] <= _LEAP * (end - now) + 1:  # new, or with new terms
                since = now if years[row] > limit else -np.inf
            seen[ids[row]] = years[row] - now, years[row] + now, since
        seen = {name: x for name, x in seen.items() if x[1] >= now}
        trusted[day] = min(x[0] for x in seen.values()) + now, longest(now)
    found, now = trusted[days] * [-1, 1], times[days, None]
    if smooth:
        found = np.maximum.accumulate((found - now)[::-1])[::-1] + now
    spans[days] = np.where(found > spans[days] * [-1, 1] + 1e-9, found * [-1, 1], spans[days])
    table = pd.DataFrame([(name, *x) for name, x in seen.items()], columns=_KNOWN)
    return spans, table
