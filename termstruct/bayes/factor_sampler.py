"""The posterior of a factor model on any number of dates, by NUTS or importance sampling."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, get_args

import jax
import numpy as np

from termstruct.array_types import Floats, Ints
from termstruct.bayes import kernels
from termstruct.bayes.curve_model import Setup
from termstruct.bayes.diagnostics import Diagnostics
from termstruct.bayes.draws import Draws, streams
from termstruct.bayes.extension import Extension
from termstruct.bayes.nuts import Trace, run_chains
from termstruct.choices import SamplingMethod
from termstruct.curves.factor.discrepant import WIDTHS
from termstruct.curves.factor.formula import FactorModel
from termstruct.errors import choose, count, whole_number
from termstruct.estimation.estimate import Statuses
from termstruct.estimation.likelihood.distribution import duration_scaled
from termstruct.estimation.priors.factor_priors import PriorArrays, prior_arrays, priors_by_name
from termstruct.estimation.priors.prior import describe
from termstruct.estimation.problem.measures import Problem
from termstruct.estimation.problem.node_packer import NodePacker
from termstruct.market.arrays import QuoteArrays
from termstruct.runtime.driver import Chunk, only_date
from termstruct.runtime.threads import map_threads
from termstruct.status import Status

MOST_NUTS_DATES = 20
LEAST_IMPORTANCE_ESS = 200
LEAST_MATURITIES = 3

_CHECKED_YEARS = np.array([0.25, 1, 5, 10, 30, 60])
_CAREFUL_ACCEPTANCE = 0.99
_EXTRA_NODES = 16  # the discrepancy is less smooth than a formula
_IMPORTANCE_NOTE = f"With over {MOST_NUTS_DATES} dates, importance sampling was chosen over NUTS."


@dataclasses.dataclass(frozen=True)
class Effort:
    """The sampler's settings. With `draws` None, the number of dates decides the chains' length."""

    method: str
    draws: int | None
    warmup: int
    chains: int
    seed: int

    @classmethod
    def of(cls, method: str, draws: int | None, warmup: int, chains: int, seed: int) -> Self:
        """Check the user's options."""
        return cls(
            choose("method", method, get_args(SamplingMethod)),
            draws if draws is None else whole_number("draws", draws, 8),
            whole_number("warmup", warmup, 1),
            whole_number("chains", chains, 1),
            whole_number("seed", seed, 0),
        )

    def length(self, dates: int) -> int:
        """The number of draws in each chain, when this many dates are sampled."""
        return self.draws or (1000 if dates <= MOST_NUTS_DATES else 250)


def importance_warning(ess: float) -> str:
    """Why importance draws are unsafe, with the remedy; empty if they are safe."""
    if ess >= LEAST_IMPORTANCE_ESS:
        return ""
    return (
        f"The draws are unsafe: only {ess:.0f} are effective (under {LEAST_IMPORTANCE_ESS}). Take "
        "more draws, or look for a prior that the quotes contradict."
    )


def packer_for(quotes: QuoteArrays, setup: Setup) -> NodePacker:
    """The packer of the quotes, with enough nodes for this setup."""
    extra = _EXTRA_NODES if setup.discrepancy else 0
    return NodePacker(quotes, duration_scaled(quotes), extra_nodes=extra)


class FactorSampler:
    """Samples the posterior of one setup on every date. `given` holds the user's priors.

    An `extension` needs NUTS.
    """

    def __init__(
        self,
        quotes: QuoteArrays,
        setup: Setup,
        given: Mapping[str, Any],
        effort: Effort,
        extension: Extension | None = None,
    ) -> None:
        self.quotes, self.setup, self.effort, self.extension = quotes, setup, effort, extension
        self.names = (*setup.names, *(extension.names if extension else ()))
        self.priors = priors_by_name(quotes, setup.model, given)
        self.prior = prior_arrays(quotes, setup.model, given)
        self.packer, self.statuses = packer_for(quotes, setup), Statuses(quotes)
        self.statuses.require_quotes(None, LEAST_MATURITIES, "A posterior", "Add quotes.")
        dates = len(quotes.dates)
        self.few = dates <= MOST_NUTS_DATES
        self.length, self.keys = effort.length(dates), streams(effort.seed, quotes.dates)
        shape = dates, effort.chains * self.length
        self.values = np.full((*shape, len(self.names)), np.nan)
        self.steps = np.full((*shape, len(WIDTHS) if setup.discrepancy else 0), np.nan)
        self.sample_stats: dict[str, Floats] = {}
        self.method = np.full(dates, "", object)
        self.r_hat, self.ess, self.divergences = np.full((3, dates), np.nan)

    def run(self, progress: bool | None) -> Draws:
        """Sample every date that has enough quotes."""
        days, method = self.statuses.remaining(), self.effort.method
        notes = [f"Model: {self.setup}{', and your own term' * bool(self.extension)}."]
        if method == "nuts" or (method == "auto" and self.few):
            self._nuts(days, progress)
        else:
            chunks = self.packer.chunks(days, 1 if self.few else 8)
            found = self.values, self.steps, self.ess
            self.packer.run(self._importance, chunks, "Sampling", progress, into=found)
            self.method[days] = "importance"
            if method == "auto":
                poor = days[~(self.ess[days] >= LEAST_IMPORTANCE_ESS)]
                self._nuts(poor, progress)
                note = _IMPORTANCE_NOTE
                if len(poor):
                    note += f" NUTS redid {count(len(poor), 'date')} with poor weights."
                notes.append(note)
        # A chain can get stuck in a valley that is too narrow for its steps, so unsafe dates are
        # run again. But if the user chose the number of draws, too few is the likelier cause.
        stuck = [day for day in days.tolist() if self.method[day] == "nuts" and self._warning(day)]
        if stuck and self.effort.draws is None:
            self._nuts(np.array(stuck), progress, _CAREFUL_ACCEPTANCE)
            notes.append(f"NUTS ran again with shorter steps on {count(len(stuck), 'date')}.")
        return self._draws(days, tuple(notes))

    def _warning(self, day: int) -> str:
        """Why a date's draws are unsafe; empty if they are safe."""
        if self.method[day] != "nuts":
            return importance_warning(self.ess[day])
        divergent = self.divergences[day] / (self.effort.chains * self.effort.length(1))
        return Diagnostics(self.r_hat[day], self.ess[day], divergent).warning

    def _inputs(self, chunk: Chunk) -> tuple[Problem, PriorArrays, np.ndarray, kernels.Guide]:
        """The arguments that both samplers take, including the proposal learnt for each date."""
        days = chunk.padded
        prior = PriorArrays(*(part[days] for part in self.prior))
        learning, sampling = (keys[days] for keys in self.keys)
        problem = self.packer.pack(chunk)
        return problem, prior, sampling, kernels.learn(self.setup, problem, prior, learning)

    def _importance(self, chunk: Chunk) -> Any:
        return kernels.importance(self.setup, self.values.shape[1], *self._inputs(chunk))

    def _nuts(self, days: Ints, progress: bool | None, acceptance: float = 0.9) -> None:
        chains, chunks = self.effort.chains, self.packer.chunks(days, 1)
        # With many dates, few draws are kept per date. The chains still run at full length, and
        # are then thinned.
        length = self.effort.length(1)
        kept = slice(None, None, length // self.length)
        inputs = map_threads(self._inputs, chunks)

        def chain(i: int, number: int) -> Any:
            problem, prior, key, guide = only_date(inputs[i])
            own = problem, prior, jax.random.fold_in(key, number), guide
            static = self.setup, self.extension, self.effort.warmup, length
            return kernels.nuts(*static, *own, acceptance)

        found = run_chains(chain, len(chunks), chains, progress)
        for chunk, own in zip(chunks, found, strict=True):
            day, (values, steps, trace) = chunk.days[0], jax.tree.map(np.concatenate, own)
            self.values[day], self.steps[day], self.method[day] = values[kept], steps[kept], "nuts"
            for name in Trace._fields[1:]:
                blank = np.full(self.values.shape[:2], np.nan)
                self.sample_stats.setdefault(name, blank)[day] = getattr(trace, name)[kept]
            rates = np.asarray(self.setup.curve(values, steps).zero(_CHECKED_YEARS))
            checked = np.hstack([rates, values]).reshape(chains, length, -1)
            self.r_hat[day], self.ess[day], _ = Diagnostics.of(checked, trace.diverging)
            self.divergences[day] = trace.diverging.sum()

    def _draws(self, days: Ints, notes: tuple[str, ...]) -> Draws:
        statuses, setup = self.statuses, self.setup
        broken = days[~np.isfinite(self.values[days].sum(axis=(1, 2)) + self.ess[days])]
        reason = "The sampler failed. Look for a wrong quote or prior."
        statuses.fail(broken, Status.NOT_CONVERGED, reason)
        self.values[broken], self.steps[broken] = np.nan, np.nan
        for day in days:
            if warning := self._warning(day):
                statuses.fail(day, Status.UNSAFE, warning)
        stats = statuses.to_frame(
            method=self.method, r_hat=self.r_hat, ess=self.ess, divergences=self.divergences
        )
        table = describe({name: self.priors[name] for name in setup.names}, self.quotes.dates)
        return Draws(
            setup.curve(self.values, self.steps),
            {name: self.values[..., i] for i, name in enumerate(self.names)},
            self.sample_stats,
            self.effort.chains,
            setup.likelihood,
            stats,
            table.reset_index(),
            notes,
        )


def with_long_end(draws: Draws, model: FactorModel, quotes: QuoteArrays) -> Draws:
    """The draws, extended beyond the last quote by the model's rule if it has one."""
    if not model.is_extended:
        return draws
    note = (
        "Beyond the last quote, every draw follows the model's rule of extrapolation, so the bands "
        "take that rule as true. For doubt about the UFR, give a prior on ufr instead."
    )
    curves = model.extended(draws.curves, quotes.longest()[:, None])
    return dataclasses.replace(draws, curves=curves, notes=(*draws.notes, note))
