"""`JointFit`: the curves of several issuers, indices or markets, fitted together."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from termstruct.choices import DateLike, Rate
from termstruct.errors import InputError, TermstructError, choose, count
from termstruct.estimation.process.history import Memory
from termstruct.io.output import PathLike
from termstruct.market.members import all_dates, members_of
from termstruct.market.quotes import Quotes
from termstruct.market.screening import date_span, label
from termstruct.report.summary import Summary, failure_warnings, formatted, standard_maturities
from termstruct.results.base import Result, already_checked
from termstruct.results.fit import Fit
from termstruct.results.fit_workbook import write_joint_workbook
from termstruct.results.joint_fitting import Joined, extended, rewound
from termstruct.results.spread import Spread
from termstruct.runtime.execution import Device, Executor, running
from termstruct.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_YEARS = np.array([2.0, 5.0, 10.0, 30.0])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class JointFit(Result, Mapping[str, Fit]):
    """What `fit` returns for several curves: an ordinary `Fit` for each member, by its name.

    Its tables are those of the members, with the member as the first level of the index.

    Attributes:
        by: The column that named the members, if they came in one table.
    """

    _members: dict[str, Fit]
    _failures: dict[str, str]
    _common: Memory | None
    by: str | None

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, name: str) -> Fit:
        if str(name) not in self._members:
            raise KeyError(self._failures.get(name) or f"{name!r} is none of: {', '.join(self)}.")
        return self._members[str(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    @property
    def failures(self) -> dict[str, str]:
        """Why each member that has no curve on any date was left out."""
        return dict(self._failures)

    @property
    def dates(self) -> pd.Index:
        """The dates of any member, in order."""
        return all_dates(fit._quotes for fit in self.values())

    def _stacked(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat({name: table(fit) for name, fit in self.items()}, names=["member"])

    @property
    def stats(self) -> pd.DataFrame:
        """The status and the errors, by member and date."""
        return self._stacked(lambda fit: fit.stats)

    @property
    def params(self) -> pd.DataFrame:
        """The parameters or the scales, by member and date."""
        return self._stacked(lambda fit: fit.params)

    @property
    def residuals(self) -> pd.DataFrame:
        """One row per quote, with its member in the first column."""
        return self._stacked(lambda fit: fit.residuals).reset_index(0).reset_index(drop=True)

    def to_frame(self, maturities: ArrayLike | None = None) -> pd.DataFrame:
        """The curves in one long table, by member, date and maturity in years."""
        years = self._usual_maturities if maturities is None else maturities
        return self._stacked(lambda fit: fit.to_frame(years))

    @property
    def _usual_maturities(self) -> np.ndarray:
        return standard_maturities(self.stats)

    def spread(self, member: str, over: str) -> Spread:
        """One member's rates less another's, with bands that allow for their shared error.

        >>> import termstruct as ts
        >>> swaps = ts.example("euro-swaps")
        >>> rates = swaps.to_frame().pivot(index="date", columns="years", values="rate")
        >>> loans = ts.Quotes.from_yields(rates + 0.01, "swap")
        >>> joint = ts.fit({"swaps": swaps, "loans": loans}, "log-trend")
        >>> round(joint.spread("loans", "swaps").par(10).iloc[0, 0], 3).item()
        0.01
        """
        names = [self._named(name) for name in (member, over)]
        if names[0] == names[1]:
            raise InputError(f"A spread needs two members, and both are {names[0]}. Name another.")
        if not len((found := Spread({name: self[name] for name in names})).dates):
            raise InputError(f"{' and '.join(names)} have curves on no common date. Add quotes.")
        return found

    def _named(self, name: object) -> str:
        if (name := str(name)) in self._failures and name not in self:
            raise InputError(f"{name} has no curve. {self._failures[name]}")
        return name if name in self else choose("member", name, self)

    def at(self, date: DateLike) -> JointFit:
        """The fit of one date, with the members that have a curve then."""
        members, failures = {}, dict(self._failures)
        for name, fit in self.items():
            try:
                members[name] = fit.at(date)
            except TermstructError as error:
                failures[name], last = str(error), error
        if not members:
            raise last
        return JointFit(members, failures, None, self.by)

    def update(
        self,
        later_quotes: Mapping[str, Quotes] | Quotes,
        *,
        replace: bool = False,
        device: Device = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> JointFit:
        """A new fit of the old dates and some later ones, as for `Fit.update`.

        The quotes come as they did for `fit`: by name, or in one table with the column `by`. A
        member may be missing, and under a Gaussian process it then follows the others. A new member
        takes the model and the options of those whose quotes are of its kind.
        """
        by = None if isinstance(later_quotes, Mapping) else self.by
        later = members_of(later_quotes, by, self)
        with running(device, executor, checkpoint, later, [*self], progress):
            return JointFit(*extended(self._joined, later, replace, progress), self.by)

    def until(self, date: DateLike) -> JointFit:
        """The fit without the dates after `date`, ready for `update` to carry on from there."""
        return JointFit(*rewound(self._joined, date), self.by)

    @property
    def _joined(self) -> Joined:
        return Joined(self._members, self._failures, self._common)

    def save(self, path: PathLike) -> None:
        """Write the fits and their inputs to one file, as `Fit.save` does."""
        members = {name: fit._with_prices() for name, fit in self.items()}
        Result.save(dataclasses.replace(self, _members=members), path)

    def to_excel(
        self, path: PathLike, maturities: ArrayLike | None = None, *, residuals: bool = True
    ) -> None:
        """Write one .xlsx workbook, with the sheets of `Fit.to_excel` and a column of members."""
        years = self._usual_maturities if maturities is None else maturities
        write_joint_workbook(self._members, self._failures, path, years, residuals)

    def _latest(self) -> JointFit:
        """The last date on which any member has a curve."""
        stats = self.stats
        fitted = stats.index[stats.status == Status.OK].get_level_values(1)
        return self.at(self.dates[self.dates.isin(fitted)][-1])

    def summary(self, maturities: ArrayLike | None = None) -> Summary:
        """Each member's errors and latest rates in a page of text, with the warnings."""
        stats, latest = self.stats, self._latest()
        years = _SHOWN_YEARS[max(1.1 * stats.max_years.max(), 2) >= _SHOWN_YEARS]
        by_member = stats[stats.status == Status.OK].groupby("member", sort=False)
        errors = by_member[["n_quotes", "rmse_bp"]].median().assign(dates=by_member.size())
        if "closeness" in (params := self.params):
            errors["closeness"] = params.closeness.groupby("member").median()
        with already_checked():
            rates = latest._stacked(lambda x: x.zero(years if maturities is None else maturities))
        on = f"Zero rates on {label(rates.index[0][1])}, in percent (continuous)"
        rates = 100 * rates.droplevel(1).rename(columns="{:g} years".format)
        methods = pd.Series({name: f"{x._name}: {x._method}" for name, x in self.items()})
        lines = [
            f"{'Method' if len(own) == len(self) else ', '.join(own.index)}: {method}."
            for method, own in methods.groupby(methods, sort=False)
        ]
        tables = [
            ("Medians over the dates", formatted(errors, ".3g").replace("nan", "-")),
            (on, formatted(rates, ".3f")),
        ]
        warnings = [f"{name} was left out: {why}" for name, why in self._failures.items()]
        for name, fit in self.items():
            warnings += [f"{name}: {x}" for x in (*failure_warnings(fit.stats), *fit._warnings)]
        return Summary([self._title, *lines], tables, warnings)

    def plot(
        self,
        date: DateLike | None = None,
        *,
        rate: Rate = "zero",
        members: list[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the members' curves on one date, by default the last.

        `members` chooses up to 12. By default they are the 12 that have the most quotes.
        """
        from termstruct.report import style
        from termstruct.results.fit_charts import several

        one = self._latest() if date is None else self.at(date)
        title = one._title
        if members is None:
            counts = one.stats.n_quotes.droplevel(1).nlargest(len(style.SHADES))
            members = [name for name in one if name in counts]
            title += f": the {len(members)} with the most quotes" * (len(members) < len(one))
        style.check_curve_count(len(members), "members", "Choose some with members=.")
        return several(title, {name: one[name] for name in map(one._named, members)}, rate, ax)

    @property
    def _title(self) -> str:
        return f"Joint fit of {count(len(self), 'curve')} on {date_span(self.dates)}"

    def __repr__(self) -> str:
        names = ", ".join([*self][:6]) + ", ..." * (len(self) > 6)
        return f"<{self._title}: {names}>"
