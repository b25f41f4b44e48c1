"""The tables and charts of `termstruct fit`, for all the dates or as rows to add for new ones."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import termstruct as ts
from termstruct.cli.saved_fits import SAVED_FIT, members_in
from termstruct.io.out_folder import OutFolder
from termstruct.io.output import Appended, csv_header
from termstruct.market.quotes import arrays_of
from termstruct.results.banded import has_own_bands, last_dates, long_bands, usual_maturities
from termstruct.results.base import already_checked
from termstruct.results.fit import is_policy_path, latest_fitted
from termstruct.results.fit_workbook import described

Tables = dict[str, Any]
"""Each table by the name of its file, or None for one that this fit does not have."""


class FitFiles:
    """A fit's files, with rates at `years` and bands at `level`. Rows are in order of date."""

    def __init__(
        self, result: ts.Fit | ts.JointFit, years: list[float] | None, level: float
    ) -> None:
        self.result, self.level, self.members = result, level, _by_name(result)
        self.years = years or max(map(usual_maturities, self.members.values()), key=len)

    @property
    def settings(self) -> str:
        """All that decides a date's rows, apart from its fit."""
        frequencies = [*map(_frequency, members_in(self.result))]
        return repr([ts.__version__, self.years, self.level, frequencies])

    def whole(self) -> dict[str, Any]:
        """The files of all the dates."""
        return self._tables(self.members) | self._charts

    def added(self, folder: OutFolder, earlier: Any) -> dict[str, Any] | None:
        """The same, by adding to the folder's tables of an `earlier` fit. None if they differ."""
        old, new = _by_name(earlier), {}
        for name, fit in self.members.items():
            if name not in old:
                return None
            if count := len(fit.quotes.dates) - len(old[name].quotes.dates):
                new[name] = last_dates(fit, count)
        if not new or any(_frequency(x) != _frequency(self.members[k]) for k, x in new.items()):
            return None
        if not all(fit.stats.status.eq("ok").any() for fit in new.values()):  # It has no bands.
            return None
        files = self._tables(new) | self._charts
        written = [name for name, content in files.items() if content is not None]
        if not folder.is_as_left([*written, SAVED_FIT], self.settings):
            return None
        for name in (name for name in written if name.endswith(".csv")):
            with (folder.path / name).open(encoding="utf-8", newline="") as file:
                header, rows = file.readline(), files[name]
            if "off_curve" in (columns := header.strip().split(",")) and "off_curve" not in rows:
                rows.insert(min(columns.index("off_curve"), rows.shape[1]), "off_curve", False)
            if csv_header(rows) != header:
                return None
            files[name] = Appended(folder.path / name, rows)
        return files

    @cached_property
    def _charts(self) -> dict[str, Any]:
        if not isinstance(result := self.result, ts.Fit):
            return {"fit.png": result.plot(), "history.png": None}
        history = result.plot() if len(result.quotes.dates) > 1 else None
        return {"fit.png": latest_fitted(result).plot(), "history.png": history}

    def _tables(self, members: dict[str, ts.Fit]) -> Tables:
        own = {member: self._of_one(fit) for member, fit in members.items()}
        if isinstance(self.result, ts.Fit):
            return own[""]
        files: Tables = {}
        for name in dict.fromkeys(name for tables in own.values() for name in tables):
            tables = {member: x[name] for member, x in own.items() if x.get(name) is not None}
            files[name] = _stacked(tables, self.result.dates) if tables else None
        return files

    def _of_one(self, fit: ts.Fit) -> Tables:
        params = fit.params.join(fit.stats)
        if "noise_bp" in fit.stats:  # only the methods that have standard errors estimate the noise
            params = params.join(fit.std_errors().add_suffix("_se"))
        files: Tables = {"params.csv": params.assign(**described(fit))}
        files["curve.csv"] = fit.to_frame(self.years)
        if has_own_bands(fit):
            with already_checked():  # as curve.csv has the same maturities
                files["bands.csv"] = long_bands(fit, self.years, self.level)
        files["policy_path.csv"] = fit.policy_path() if is_policy_path(fit) else None
        return files | {"residuals.csv": fit.residuals}


def _by_name(result: ts.Fit | ts.JointFit) -> dict[str, ts.Fit]:
    return {"": result} if isinstance(result, ts.Fit) else dict(result)


def _frequency(fit: ts.Fit) -> int:
    return arrays_of(fit.quotes).usual_frequency


def _stacked(tables: dict[str, pd.DataFrame], dates: pd.Index) -> pd.DataFrame:
    """The members' tables as one, whose first column names the member."""
    flat = {name: x.reset_index(drop=x.index.names == [None]) for name, x in tables.items()}
    table = pd.concat(flat, names=["member"]).reset_index(0).fillna({"off_curve": False})
    order = np.argsort(dates.get_indexer(pd.Index(table.iloc[:, 1])), kind="stable")
    return table.iloc[order].reset_index(drop=True)
