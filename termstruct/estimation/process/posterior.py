"""A Gaussian process's posterior on each date, and what it says of any quote."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.curves.legs import SparseCash
from termstruct.curves.processes.forward_spline import SIZE
from termstruct.curves.processes.models import GaussianProcess
from termstruct.estimation.process.effects import Effects
from termstruct.estimation.process.history import Memory
from termstruct.estimation.process.scales import noise_variances, own_sds
from termstruct.market.arrays import QuoteArrays
from termstruct.market.cashflows import CashFlows

_BLOCK = 2048  # quotes whose design matrix stays in the processor's cache


class Spreads(NamedTuple):
    """Each quote's expected spread over the curve, in two parts, and its duration on the curve."""

    effects: Floats
    own: Floats
    durations: Floats


class _Discounted(NamedTuple):
    """Some quotes of one date, on its curve.

    Attributes:
        discounts: The discount factor of each of their flows.
        basis: The fall in each distinct log discount factor with each coefficient of the curve.
        slots: Each flow's row of the basis.
    """

    day: int
    rows: slice
    flows: CashFlows
    discounts: Floats
    basis: Floats
    slots: Ints

    @property
    def values(self) -> Floats:
        return self.flows.amounts * self.discounts

    @property
    def durations(self) -> Floats:
        return self.flows.total(self.values * self.flows.years) / self.flows.total(self.values)

    @property
    def slopes(self) -> Floats:
        """The derivatives of each quote's continuous yield in the curve's coefficients."""
        exposures = SparseCash(self.values, self.flows.owners, self.slots, len(self.flows))
        return exposures @ self.basis / self.flows.total(self.values * self.flows.years)[:, None]


@dataclasses.dataclass(frozen=True)
class Omitted:
    """The first dates of a posterior, whose `roots`, `gains` and `own_loadings` were not saved.

    Attributes:
        curve_roots: The part of their roots that bands need.
        quotes, bonds: The rows that are missing from the gains, and from the loadings.
        recover: Computes a posterior that starts with these dates, and omits nothing.
    """

    curve_roots: Floats
    quotes: int
    bonds: int
    recover: "Callable[[], ProcessPosterior] | None" = dataclasses.field(
        default=None, compare=False
    )


@dataclasses.dataclass(frozen=True)
class ProcessPosterior:
    """The posterior of the curve and the effects. Arrays have one row per date, NaN if it failed.

    Attributes:
        effects: How the bonds' characteristics are read.
        weight_unit: The user's weight that stands for the usual noise.
        par_betas: The betas of the rough par curve, from `rough_curves`.
        next_par_betas: Those that the dynamic model will use on its next date.
        means: The curve's coefficients, and then the effects'.
        roots: A square root of their covariance.
        gains: Those of `Fitted`, with one row per quote of the fit, in 32 bits.
        scales: The scales by name. For the dynamic model, the variance multipliers too.
        dof: The degrees of freedom of the bands, which allow for the scales being estimates.
        spans: The shortest and the longest maturity that the date's curve has learnt from.
        own: One row per date and live bond: date, id, and the mean and variance of `OwnEffects`.
        own_loadings: The loadings of those rows. They only set bands, so they have 32 bits.
        memory: What the dynamic model knows after the last of these dates.
        shared: In a joint fit, the response of the curve's coefficients to the normals that all
            the members share. `roots` includes this error.
        repeatable: Whether fitting these dates again, at the same scales, would give the same.
        omitted: Any first dates that three of these arrays lack. `complete` has them all.
    """

    model: GaussianProcess
    effects: Effects
    weight_unit: float
    par_betas: Floats
    next_par_betas: Floats | None
    means: Floats
    roots: Floats
    gains: np.ndarray
    scales: pd.DataFrame
    dof: Floats
    spans: Floats
    own: pd.DataFrame | None = None
    own_loadings: np.ndarray | None = None
    memory: Memory | None = None
    shared: Floats | None = None
    repeatable: bool = False
    omitted: Omitted | None = None

    @property
    def _by_date(self) -> list[str]:
        names = ["par_betas", "means", "dof", "spans", "shared"]
        return [name for name in names if getattr(self, name) is not None]

    @property
    def _rows_omitted(self) -> dict[str, int]:
        """For each of the large arrays, the number of its first rows that are missing."""
        lack = self.omitted or Omitted(np.empty(0), 0, 0)
        rows = {"roots": len(lack.curve_roots), "gains": lack.quotes, "own_loadings": lack.bonds}
        return {name: count for name, count in rows.items() if getattr(self, name) is not None}

    @property
    def curve_roots(self) -> Floats:
        """The response of the curve's coefficients to independent standard normals."""
        if self.omitted is None:
            return self.roots[:, :SIZE]
        early = self.omitted.curve_roots
        return np.concatenate([early, self.roots[:, :SIZE, : early.shape[-1]]])

    @cached_property
    def complete(self) -> Self:
        """This posterior with nothing omitted, which may take a pass over the first dates."""
        if self.omitted is None:
            return self
        assert self.omitted.recover is not None, "it is set on loading"
        early, found = self.omitted.recover(), dict[str, Any](omitted=None)
        for name, count in self._rows_omitted.items():
            found[name] = np.concatenate([getattr(early, name)[:count], getattr(self, name)])
        return dataclasses.replace(self, **found)

    def abridged(self, days: int, quotes: int) -> Self:
        """This posterior, omitting at least its first `days`, which have this many quotes."""
        known = self._rows_omitted
        if days <= known["roots"]:
            return self
        bonds = 0 if self.own is None else int(self.own.date.isin(self.scales.index[:days]).sum())
        counts = {"roots": days, "gains": quotes, "own_loadings": bonds}
        found: dict = {name: getattr(self, name)[counts[name] - known[name] :] for name in known}
        omitted = Omitted(self.curve_roots[:days, :, :SIZE], quotes, bonds)
        return dataclasses.replace(self, omitted=omitted, **found)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the dates of posteriors, each of which carried on from the one before."""
        found: dict = {"scales": pd.concat([part.scales for part in parts])}
        if parts[-1].own is not None:
            found["own"] = pd.concat([part.own for part in parts], ignore_index=True)
        for name in (*parts[-1]._by_date, *parts[-1]._rows_omitted):
            found[name] = np.concatenate([getattr(part, name) for part in parts])
        repeatable = all(part.repeatable for part in parts) and not parts[-1].model.looks_ahead
        return dataclasses.replace(
            parts[-1], repeatable=repeatable, omitted=parts[0].omitted, **found
        )

    def restricted(self, days: Ints, rows: Ints) -> Self:
        """The posterior on the dates at `days`, whose quotes are at `rows`."""
        found: dict = {name: getattr(self, name)[days] for name in self._by_date}
        found["scales"], places = self.scales.iloc[days], {"roots": days, "gains": rows}
        if self.own is not None:
            places["own_loadings"] = np.flatnonzero(self.own.date.isin(found["scales"].index))
            found["own"] = self.own.iloc[places["own_loadings"]].reset_index(drop=True)
        if np.isfinite(self.dof[days.max() + 1 :]).any():  # The memory is of a later date.
            found["memory"] = None
        # Only the first dates are fitted without the rest.
        first = np.array_equal(days, range(len(days))) and not self.model.looks_ahead
        found |= {"repeatable": self.repeatable and first, "omitted": None}
        lack = self._rows_omitted
        if days.min() < lack["roots"] and (np.diff(days) < 0).any():  # Only first rows can lack.
            return self.complete.restricted(days, rows)
        early = {name: x < lack[name] for name, x in places.items()}
        for name, x in places.items():
            found[name] = getattr(self, name)[x[~early[name]] - lack[name]]
        if self.omitted and early["roots"].any():
            counts = int(early["gains"].sum()), int(np.sum(early.get("own_loadings", 0)))
            roots = self.omitted.curve_roots[days[early["roots"]]]
            found["omitted"] = Omitted(roots, *counts, partial(_restricted, self, days, rows))
        return dataclasses.replace(self, **found)

    def afresh(self) -> Self:
        """What a dynamic model needs to filter its dates again, at the same scales."""
        blank = self.memory and Memory.blank(self.memory.system)
        return dataclasses.replace(self, memory=blank, next_par_betas=None)

    def noise(self, durations: Floats) -> Floats:
        """The standard deviation of a new bond's quote about the curve, by date and duration."""
        scales = {str(name): column.to_numpy()[:, None] for name, column in self.scales.items()}
        return np.sqrt(_noise(scales, durations) + own_sds(scales, durations) ** 2)

    @property
    def typical_noise(self) -> Floats:
        """Each date's `noise` at a duration of 5 years."""
        return self.noise(np.array([5.0]))[:, 0]

    def spreads(self, quotes: QuoteArrays) -> Spreads:
        """The expected spreads of quotes on the same dates."""
        (effects, durations), years = np.full((2, len(quotes)), np.nan), quotes.column("years")
        for date in self._discounted(quotes):
            durations[date.rows] = date.durations
        values = self.effects.values(quotes, self.par_betas)
        for start in range(0, len(quotes), _BLOCK):
            rows = slice(start, start + _BLOCK)
            design = self.effects.design(values[rows], years[rows])
            effects[rows] = np.einsum("ij,ij->i", design, self.means[quotes.day[rows], SIZE:])
        scales = {
            str(name): x.to_numpy()[quotes.day]
            for name, x in self.scales.items()
            if "own" in str(name)
        }
        means = self._of_own("mean", self._own_rows(quotes), 0.0)
        return Spreads(effects, own_sds(scales, durations) * means, durations)

    def deviations(self, quotes: QuoteArrays) -> Floats:
        """The standard deviation of each quote's continuous yield, but for any extrapolation."""
        found, years = np.full(len(quotes), np.nan), quotes.column("years")
        values, places = self.effects.values(quotes, self.par_betas), self._own_rows(quotes)
        unexplained, whole = self._of_own("variance", places, 1.0), self.complete
        for date in self._discounted(quotes):
            rows, durations, scales = date.rows, date.durations, dict(self.scales.iloc[date.day])
            design, sds = self.effects.design(values[rows], years[rows]), own_sds(scales, durations)
            # The response of each yield to the normals that the date's root multiplies.
            loadings = np.hstack([date.slopes, design]) @ whole.roots[date.day]
            if whole.own_loadings is not None:
                loadings += (sds * (places[rows] >= 0))[:, None] * whole.own_loadings[places[rows]]
            variances = np.sum(loadings**2, axis=1) + sds**2 * unexplained[rows]
            found[rows] = np.sqrt(variances + _noise(scales, durations))
        return found

    def quoted_gains(self, quotes: QuoteArrays) -> Floats:
        """The `gains` of the fit's own quotes, if a par rate moves its coupon and not its price."""
        gains = self.complete.gains.astype(float)
        if quotes.kind == "bond" or quotes.frequency is None:
            return gains
        for date in self._discounted(quotes):
            flows = date.flows.accruing(quotes.frequency)
            annuities = dataclasses.replace(flows, amounts=np.asarray(flows.accruals))
            at_own_yields = annuities.moments(quotes.yields[0][date.rows]).value
            on_curve = flows.total(annuities.amounts * date.discounts)
            gains[date.rows] *= (on_curve / at_own_yields)[:, None]
        return gains

    def _discounted(self, quotes: QuoteArrays) -> Iterator[_Discounted]:
        for day in np.flatnonzero(np.isfinite(self.dof) & (np.diff(quotes.offsets) > 0)).tolist():
            flows = quotes.flows.take(quotes.rows(day))
            slots, used = pd.factorize(flows.slots)
            basis, offsets = self.model.affine(flows.times[used], self.spans[day, 1])
            discounts = np.exp(-basis @ self.means[day, :SIZE] - offsets)[slots]
            rows = slice(*quotes.offsets[day : day + 2])
            yield _Discounted(day, rows, flows, discounts, basis, slots)

    def _own_rows(self, quotes: QuoteArrays) -> Ints:
        """Each quote's row of `own`, or -1 for a bond that the model does not remember."""
        if self.own is None:
            return np.full(len(quotes), -1)
        known = pd.MultiIndex.from_frame(self.own[["date", "id"]])
        wanted = [quotes.table.date, quotes.table.id.astype(str)]
        return known.get_indexer(pd.MultiIndex.from_arrays(wanted))

    def _of_own(self, name: str, places: Ints, prior: float) -> Floats:
        """A column of `own` at these rows. A new bond has the prior's value."""
        return np.append([] if self.own is None else self.own[name], prior)[places]


def _restricted(whole: ProcessPosterior, days: Ints, rows: Ints) -> ProcessPosterior:
    return whole.complete.restricted(days, rows)


def _noise(scales: dict, durations: Floats) -> Floats:
    return noise_variances(scales, durations) * scales.get("noise_multiplier", 1.0) ** 2
