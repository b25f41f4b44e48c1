"""Several curves under one Gaussian process, and the estimator that each of them then has."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from termstruct.array_types import Floats
from termstruct.errors import FitError, InputError
from termstruct.estimation.estimate import Estimate, RateReader, Statuses, total_failure
from termstruct.estimation.estimator import DateSolver, SharedErrors
from termstruct.estimation.process.history import Memory
from termstruct.estimation.process.joint_dates import each_date_jointly
from termstruct.estimation.process.joint_filter import through_time_jointly
from termstruct.estimation.process.observations import share_columns
from termstruct.estimation.process.posterior import ProcessPosterior
from termstruct.estimation.process_estimator import (
    FilterSolver,
    Prepared,
    ProcessEstimator,
    posterior_of,
)
from termstruct.market.arrays import QuoteArrays
from termstruct.status import Status

_ONLY_TOGETHER = "This curve is a member of a joint fit. Use the update or until of the whole."


@dataclasses.dataclass(frozen=True)
class MemberEstimator(ProcessEstimator):
    """The settings of one member of a joint process. Its derivatives hold the others' quotes.

    Attributes:
        family: What tells its joint fit from any other.
        member: Its name there.
    """

    family: str = ""
    member: str = ""

    def __post_init__(self) -> None:
        if self.model.looks_ahead:
            raise InputError("A joint fit cannot be smoothed. Leave smooth out, or fit each alone.")

    def run(
        self, quotes: QuoteArrays, progress: bool | None, earlier: Estimate | None = None
    ) -> Estimate:
        raise InputError(_ONLY_TOGETHER)

    def rewound(self, quotes: QuoteArrays, early: Estimate, whole: Estimate) -> Estimate:
        return early

    def spans(self, quotes: QuoteArrays, estimate: Estimate) -> Floats:
        """Each date's shortest and longest maturity, among all the members."""
        return posterior_of(estimate).spans

    def shared_errors(self, estimate: Estimate, rates: RateReader) -> SharedErrors:
        posterior, slopes = posterior_of(estimate), self.slopes(estimate, rates)
        whole, common = posterior.curve_roots, np.asarray(posterior.shared)
        variances, axes = np.linalg.eigh(np.nan_to_num(whole @ whole.mT - common @ common.mT))
        own = np.sqrt(np.maximum(variances, 0))[..., None] * axes.mT
        closeness = posterior.scales.closeness.to_numpy()
        return SharedErrors(self.family, self.member, own @ slopes, common.mT @ slopes, closeness)

    def solver(self, quotes: QuoteArrays, estimate: Estimate) -> DateSolver:
        return FilterSolver(quotes, self, estimate)

    def describe(self, estimate: Estimate) -> str:
        return f"a spread over the common curve of a joint fit; {super().describe(estimate)}"


class Member(NamedTuple):
    """One member's quotes, ready to be fitted, and its posterior on any earlier dates."""

    estimator: ProcessEstimator
    job: Prepared
    before: ProcessPosterior | None

    @classmethod
    def of(
        cls, quotes: QuoteArrays, estimator: ProcessEstimator, before: ProcessPosterior | None
    ) -> Self:
        """Prepare quotes that have the dates of all the members, after any posterior `before`."""
        if before is None and not estimator.precisions(quotes).any():
            raise InputError("It has no usable quote. Give it one, or leave it out.")
        return cls(estimator, estimator.prepared(Statuses(quotes), before), before)


def run_jointly(
    members: Mapping[str, Member], common: Memory | None, progress: bool | None
) -> tuple[dict[str, Estimate], Memory | None]:
    """Each member's estimate, and what a dynamic model knows of the common curve at the end."""
    estimators, jobs, earlier = zip(*members.values(), strict=True)
    packers, robust = [job.packer for job in jobs], estimators[0].robust
    share_columns(packers)
    quoted = np.any([np.diff(packer.offsets) for packer in packers], axis=0)
    for job in jobs:
        job.statuses.fail(~quoted, Status.TOO_FEW_QUOTES, "No member has a quote on this date.")
    if not len(days := np.flatnonzero(quoted)):
        raise FitError(total_failure(jobs[0].statuses.to_frame()))
    if estimators[0].ties_dates:
        known = (common, [x and x.memory for x in earlier]) if common else None
        passes, common = through_time_jointly(packers, days, robust, known, progress)
    else:
        passes = each_date_jointly(packers, days, robust, earlier, progress)
    results = zip(members.items(), passes, strict=True)
    return {name: x.estimator.finished(x.job, found) for (name, x), found in results}, common
