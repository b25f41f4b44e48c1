"""A short benchmark on simulated quotes, so that anyone can report how fast their device is."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import termstruct as ts

_TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
_BONDS = 120


class JobTimes(NamedTuple):
    """The seconds of a job's first call, of its best later one, and of that on a CPU."""

    job: str
    dates: int
    first: float
    warm: float
    on_cpu: float | None


def _curves(dates: int) -> Any:
    """Svensson curves whose betas wander about typical values."""
    steps = np.random.default_rng(0).normal(size=(4, dates))
    betas = np.array([[0.05], [-0.02], [0.02], [-0.02]]) + 0.008 * np.sin(steps.cumsum(axis=1) / 20)
    level, slope, hump, second_hump = betas
    return ts.SvenssonCurve(level, slope, hump, second_hump, 1.5, 8.0)


def _noise(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(1).normal(0, 2e-4, shape)


def _yields(dates: int) -> ts.Quotes:
    rates = np.asarray(_curves(dates).zero(_TENORS))
    return ts.Quotes.from_yields(pd.DataFrame(rates + _noise(rates.shape), columns=_TENORS))


def _bonds(dates: int) -> ts.Quotes:
    """Bonds that pay 4% and mature every three months. Their yields are the curves' zero rates."""
    days = pd.bdate_range("2020-01-01", periods=dates).to_numpy()
    months = days.astype("datetime64[M]")[:, None] + 3 * np.arange(1, _BONDS + 1)
    yields = np.asarray(_curves(dates).zero(np.arange(1, _BONDS + 1) / 4))
    maturities = months.astype("datetime64[D]").ravel() + 14
    table = {"date": days.repeat(_BONDS), "id": maturities.astype(str), "maturity": maturities}
    percent = 100 * (yields + _noise(yields.shape)).ravel()
    return ts.Quotes.from_bonds(pd.DataFrame(table).assign(coupon_pct=4.0, yield_pct=percent))


def _fitted(quotes: ts.Quotes, **options: Any) -> pd.DataFrame:
    return ts.fit(quotes, progress=False, **options).stats


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def timings(beside_cpu: bool, dates: int = 8192) -> Iterator[JobTimes]:
    """Time each job on the default devices, and if asked on the CPU too. `dates` sets the scale."""
    history, bonds = _yields(dates), _bonds(dates // 8)
    jobs: list[tuple[str, ts.Quotes, dict[str, Any]]] = [
        ("Svensson, one date", _yields(1), {}),
        ("Svensson, yields", history, {}),
        ("Maximum likelihood", history, {"method": "ml"}),
        ("Svensson, bonds", bonds, {}),
        ("Kernel ridge, bonds", bonds, {"model": "kernel-ridge"}),
    ]
    for name, quotes, options in jobs:
        fit = partial(_fitted, quotes, **options)
        first, warm = _seconds(fit), min(_seconds(fit) for _ in range(3))
        on_cpu = min(_seconds(partial(fit, device="cpu")) for _ in range(3)) if beside_cpu else None
        yield JobTimes(name, len(quotes.dates), first, warm, on_cpu)
