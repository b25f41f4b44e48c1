"""The commands that fit curves."""

from __future__ import annotations

import contextlib
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import termstruct as ts
from termstruct.cli import option_groups as flags
from termstruct.cli.bands import years_to
from termstruct.cli.console import out_folder, say, say_quotes, with_flags, write_all
from termstruct.cli.option_groups import grouped, numbers
from termstruct.cli.saved_fits import (
    SAVED_FIT,
    dates_in,
    fit_in,
    flags_set,
    members_in,
    only_adds,
    refuse_changes,
    refuse_loss,
    saved_fit,
)
from termstruct.errors import InputError, TermstructWarning

_WITH_UPDATE = ("weights", "anchor")  # the options that may belong to the later quotes
_TABLES_AND_CHART = ("params.csv", "curve.csv", "residuals.csv", "fit.png")


@grouped
def fit(
    file: Annotated[
        str | None, Argument(help="The file to read, or - for standard input.", metavar="FILE")
    ] = None,
    *,
    model: flags.ModelOrSaved = None,
    update: Annotated[
        Path | None,
        Option(
            help="A saved fit.tsz to carry on from, with its model and options.", metavar="FILE"
        ),
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="With --update, let FILE correct the last saved dates.")
    ] = False,
    drop_after: Annotated[
        str | None,
        Option(help="With --update, first drop later dates. It needs no FILE.", metavar="DATE"),
    ] = None,
    out: flags.Out = None,
    overwrite: flags.Overwrite = False,
    maturities: flags.Maturities = None,
    level: flags.Level = 0.9,
    reading: flags.ReadingFlags,
    long_end: flags.LongEndFlags,
    process: flags.ProcessFlags,
    path: flags.PathFlags,
    fitting: flags.FittingFlags,
    curves: flags.CurveFlags,
    running: flags.RunningFlags,
) -> None:
    """Fit a curve to each date in a file of bond prices or rates.

    With --out, it writes params.csv, curve.csv, residuals.csv and fit.png, history.png for several
    dates, bands.csv if the fit has bands, and policy_path.csv for that model. Rates in the files
    are decimals, and with --by each table starts with a column of members. It also saves the whole
    result as fit.tsz, which the next day's --update carries on from.
    """
    years, options = numbers("--maturities", maturities), fitting.keywords()
    settings = long_end, process, path
    if update is None and (replace or drop_after):
        flag = "--replace" if replace else "--drop-after"
        raise InputError(f"{flag} corrects a saved fit. Give that as --update FILE.")
    if file is None and (drop_after is None or replace):
        raise InputError("Give the FILE of quotes to fit.")
    folder, names = (
        out_folder(out, overwrite, [file, model, *curves.files.values()]),
        [*_TABLES_AND_CHART, SAVED_FIT],
    )
    with contextlib.ExitStack() as held:
        if folder:  # No other run may write between the reading of the saved fit and its renewal.
            folder.continued = update
            held.enter_context(folder.locked(names))
            folder.check(names)
        # These come after the lock, so that runs queue in the order in which they started.
        from termstruct.cli.fit_files import FitFiles
        from termstruct.evaluation.bands import checked_level
        from termstruct.results.banded import has_own_bands

        level, earlier, others = checked_level(level), None, curves.keywords()
        if update is not None:
            earlier = saved_fit(update)
            allowed = (*_WITH_UPDATE, *curves.files) if isinstance(earlier, ts.Fit) else ()
            if isinstance(earlier, ts.JointFit) and others.pop("by", None) == earlier.by:
                allowed = ("by",)
            changes = [x for x in flags_set(fitting, *settings, curves) if x not in allowed]
            refuse_changes(members_in(earlier)[0], update, model, changes)
            others |= {name: options[name] for name in _WITH_UPDATE if name in allowed}
        saved = earlier if folder and folder.continues(SAVED_FIT) else fit_in(folder)
        known = [] if earlier is None else members_in(earlier)
        by = earlier.by if isinstance(earlier, ts.JointFit) else curves.by
        quotes = (
            None if file is None else reading.read(file, known[0].quotes if known else None, by)
        )
        kept = [] if earlier is None else [dates_in(earlier)]
        kept += [] if quotes is None else [quotes.dates]
        refuse_loss(folder, saved, kept, update)
        if folder:  # Only now is it known that these will be written.
            banded = any(map(has_own_bands, known))
            folder.check(["history.png"] * (sum(map(len, kept)) > 1) + ["bands.csv"] * banded)
        with running.keywords() as execution:
            if earlier is not None:
                given = others | execution
                result = _updated(earlier, quotes, replace, drop_after, given, years, level)
            else:
                assert quotes is not None
                method = flags.with_flag_settings(model or flags.DEFAULT_MODEL, *settings)
                result = ts.fit(quotes, method, **options, **others, **execution)
                _say_notes(result, quotes)
                say(with_flags(result.summary(years)))
        if folder is None:
            return write_all(folder, {})
        with warnings.catch_warnings():
            if earlier is not None:  # Each date's warnings were given when it was new.
                warnings.simplefilter("ignore", TermstructWarning)
            made = FitFiles(result, years, level)
            only_added = saved is earlier and not drop_after and only_adds(result, saved, quotes)
            files = (only_added and made.added(folder, saved)) or made.whole()
        # Unless the saved fit had bands, any bands.csv is from `bands`.
        if saved is not None and any(map(has_own_bands, members_in(saved))):
            files.setdefault("bands.csv", None)
        held.enter_context(folder.locked(names, make=True))
        if saved is None:  # If there was no folder to lock, another run may have made it since.
            refuse_loss(folder, fit_in(folder), kept, update)
        # The saved fit goes last, so that a run that is killed before then can simply be repeated.
        write_all(folder, files | {SAVED_FIT: result}, made.settings)


def _updated(
    earlier: ts.Fit | ts.JointFit,
    quotes: ts.Quotes | None,
    replace: bool,
    drop_after: str | None,
    options: dict[str, Any],
    years: list[float] | None,
    level: float,
) -> ts.Fit | ts.JointFit:
    """Carry a saved fit on, and print only what changed."""
    from termstruct.io.readers.selection import as_day
    from termstruct.market.screening import date_span
    from termstruct.results.banded import brief_summary, last_dates, usual_maturities

    kept = earlier if drop_after is None else earlier.until(str(as_day("drop_after", drop_after)))
    result = kept if quotes is None else kept.update(quotes, replace=replace, **options)
    if drop_after is not None:
        dropped = dates_in(earlier)[len(dates_in(kept)) :]
        say(f"Dropped {date_span(dropped) if len(dropped) else f'no date after {drop_after}'}.")
    if quotes is not None:
        again = quotes.dates.isin(dates_in(kept))
        for done, dates in (("Replaced", quotes.dates[again]), ("Added", quotes.dates[~again])):
            if len(dates):
                say(f"{done} {date_span(dates)}.")
    say(f"The fit now has {date_span(dates_in(result))}.")
    if quotes is not None and isinstance(result, ts.JointFit):
        say("\n" + with_flags(result.at(quotes.dates[-1]).summary(years)))
    elif quotes is not None and isinstance(result, ts.Fit) and isinstance(earlier, ts.Fit):
        _say_notes(result, quotes, earlier.quotes)
        new = last_dates(result, len(quotes.dates))
        say("\n" + with_flags(brief_summary(new, years or usual_maturities(result), level)))
    return result


def _say_notes(result: ts.Fit | ts.JointFit, *known: ts.Quotes) -> None:
    """Print the notes that the fit added to those of the quotes."""
    told = {note for quotes in known for note in quotes.notes}
    for note in dict.fromkeys(x for fit in members_in(result) for x in fit.quotes.notes):
        if note not in told:
            say(note)


@grouped
def demo(*, out: flags.Out = Path("termstruct-demo"), overwrite: flags.Overwrite = False) -> None:
    """Fit the shipped prices of Colombian government bonds, with bands for the last day."""
    from termstruct.cli.fit_files import FitFiles
    from termstruct.results.banded import long_bands

    names = " ".join([*_TABLES_AND_CHART, "history.png", "bands.csv", "bands.png"])
    folder, quotes = out_folder(out, overwrite, [], names), ts.example("colombia")
    say_quotes("the Colombian example", quotes)
    result = ts.fit(quotes, "nelson-siegel")
    say(result.summary())
    post = ts.sample(quotes.at(quotes.dates[-1]), "nelson-siegel", method="importance")
    say(f"\n{post.summary()}")
    bands = {"bands.csv": long_bands(post, years_to(60), 0.9, ["zero"]), "bands.png": post.plot()}
    write_all(folder, FitFiles(result, None, 0.9).whole() | bands)
