"""The rules by which a command may carry on from a saved result, or replace a saved fit."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import termstruct as ts
from termstruct.cli.console import as_flag
from termstruct.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from termstruct.io.out_folder import OutFolder

SAVED_FIT = "fit.tsz"


def refuse_changes(
    saved: ts.Fit | ts.Posterior, path: Path | str, model: str | None, given: Iterable[str]
) -> None:
    """Refuse another model than the saved one, and any of the `given` flags."""
    from termstruct.results.base import name_of

    for name in [*["model"] * (model is not None and not _is_model_of(saved, model)), *given]:
        raise InputError(
            f"{path} holds a {type(saved).__name__.lower()} of {name_of(saved)}, and keeps its "
            f"model, its options and its quotes. Leave {as_flag(name)} out."
        )


def _is_model_of(saved: ts.Fit | ts.Posterior, model: str) -> bool:
    from termstruct.api.requests.method import resolve
    from termstruct.results.base import name_of

    method = resolve(model)
    # A user's recipe may have been edited since, so its name is not enough.
    own = method.recipe.tables["model"].keys() - {"name"} if model.lower().endswith(".toml") else ()
    return (
        method.recipe.name == name_of(saved)
        and type(method.model) is type(saved.model)
        and all(getattr(method.model, key) == getattr(saved.model, key) for key in own)
    )


def flags_set(*groups: Any) -> list[str]:
    """The names of the flags in these groups that do not have their default values."""
    return [
        name
        for group in groups
        for name, value in vars(group).items()
        if value != getattr(type(group)(), name)
    ]


def saved_fit(path: Path) -> ts.Fit | ts.JointFit:
    """The fit of one curve or of several that a file holds."""
    if not isinstance(saved := ts.load(path), ts.Fit | ts.JointFit):
        raise InputError(f"{path} holds a {type(saved).__name__}, not a Fit. Give another file.")
    return saved


def members_in(saved: ts.Fit | ts.JointFit) -> list[ts.Fit]:
    """The fit of each curve."""
    return [saved] if isinstance(saved, ts.Fit) else [*saved.values()]


def dates_in(saved: ts.Fit | ts.JointFit) -> pd.Index:
    """The dates of any of its curves."""
    return saved.quotes.dates if isinstance(saved, ts.Fit) else saved.dates


def only_adds(
    result: ts.Fit | ts.JointFit, saved: ts.Fit | ts.JointFit | None, quotes: ts.Quotes | None
) -> bool:
    """Whether a result's dates are the saved ones, and then those of the quotes."""
    if saved is None or quotes is None:
        return False
    return dates_in(result).equals(dates_in(saved).append(quotes.dates))


def fit_in(folder: OutFolder | None) -> ts.Fit | ts.JointFit | None:
    """The fit that is saved in the folder. Any other file of that name is the folder's concern."""
    with contextlib.suppress(InputError):
        return saved_fit(folder.path / SAVED_FIT) if folder else None
    return None


def refuse_loss(
    folder: OutFolder | None,
    saved: ts.Fit | ts.JointFit | None,
    kept: Iterable[pd.Index],
    update: Path | None,
) -> None:
    """Refuse to replace the folder's `saved` fit, unless all its dates are among those `kept`."""
    from termstruct.market.screening import date_span

    if folder is None or saved is None or folder.overwrite:
        return
    dates, known = dates_in(saved), {date for index in kept for date in index}
    if len(lost := dates[[date not in known for date in dates]]):
        path = folder.path / SAVED_FIT
        instead = f" in place of {update}" if update else ""
        raise InputError(
            f"{path} has {date_span(lost)}, which this run would drop. Nothing was written. To add "
            f"dates to it, give --update {path}{instead}. To start afresh, add --overwrite."
        )
