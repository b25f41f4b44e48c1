"""The jobs of `termstruct doctor --benchmark`, on simulated quotes: one for each kind of work."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import termstruct as ts
from termstruct.choices import DynamicModelName
from termstruct.dynamics.models.shadow_rate import ShadowRateCurve
from termstruct.registry import MODELS

_TENORS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
_BONDS = 120
_READ = [1.0, 10.0]
_RANDOM = 5.0  # bp; a chain may part from the other device's after a rounding error
_DYNAMIC = "dynamic-gaussian-process"
_OF_BONDS = "svensson", "gaussian-process", "kernel-ridge", "mcculloch"
_SIMULATED = [
    "hull-white",
    "cir",
    "two-factor-hull-white",
    "hjm",
    "brennan-schwartz",
    "shadow-rate",
]
_SIMULATED += [f"{name}, real world" for name in ("adaptive", "diebold-li", "hull-white")]
_RECIPES = {"smith-wilson": "eiopa", "first-smoothing-point": "eiopa-2027"}
_METHODS: dict[str, dict[str, Any]] = {
    "ml": {"method": "ml"},
    "map, Student's t": {"method": "map", "dof": 4},
    "gmm": {"method": "gmm"},
    "Huber's loss": {"loss": "huber"},
    "constrained": {"bounds": {"beta0": (0.06, 0.07)}, "decreasing": True},
    "stability": {"stability": 0.01},
}


class Job(NamedTuple):
    """Some work at three sizes.

    Attributes:
        data: Makes the input of a size, which is not timed.
        work: Takes that and `device`, and gives some rates, as decimals.
        tolerance: How far two devices' rates may differ, in basis points.
    """

    name: str
    unit: str
    sizes: tuple[int, int, int]
    data: Callable[[int], Any]
    work: Callable[..., Any]
    tolerance: float


def _curves(dates: int) -> Any:
    """Svensson curves whose betas revert to typical values."""
    shocks = np.random.default_rng(0).normal(0, 0.0012, (4, dates))
    betas = np.array([[0.055], [-0.015], [0.02], [-0.02]]) + lfilter([1], [1, -0.96], shocks)
    level, slope, hump, second_hump = betas
    return ts.SvenssonCurve(level, slope, hump, second_hump, 1.5, 8.0)


def _rates(dates: int, years: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(1).normal(0, 2e-4, (dates, len(years)))
    return np.asarray(_curves(dates).zero(years)) + noise


@cache
def _yields(dates: int, kind: Any = "zero", every: str = "B") -> ts.Quotes:
    years = _TENORS if kind == "zero" else _TENORS[_TENORS >= 1]
    days = pd.date_range("1950", periods=dates, freq=every)
    return ts.Quotes.from_yields(pd.DataFrame(_rates(dates, years), days, years), kind)


@cache
def _bonds(dates: int) -> ts.Quotes:
    """Bonds that pay 4% and mature every three months. Their yields are the curves' zero rates."""
    days = pd.bdate_range("2020-01-01", periods=dates).to_numpy()
    quarters = days.astype("datetime64[M]").astype(int)[:, None] // 3 + 2 + np.arange(_BONDS)
    maturities = (3 * quarters).astype("datetime64[M]").astype("datetime64[D]").ravel() + 14
    table = {"date": days.repeat(_BONDS), "id": maturities.astype(str), "maturity": maturities}
    percent = 100 * _rates(dates, np.arange(2, _BONDS + 2) / 4).ravel()
    return ts.Quotes.from_bonds(pd.DataFrame(table).assign(coupon_pct=4.0, yield_pct=percent))


def _two_markets(dates: int) -> dict[str, ts.Quotes]:
    return {"zero": _yields(dates), "par": _yields(dates, "par")}


def _short_rates(count: int) -> pd.DataFrame:
    """Monthly series of a short rate."""
    shocks = np.random.default_rng(2).normal(0, 0.0015, (count, 240))
    return pd.DataFrame(0.05 + lfilter([1], [1, -0.95], shocks).T)


def _short_and_long(months: int) -> pd.DataFrame:
    return pd.DataFrame(_rates(months, _TENORS[[0, -1]]), columns=["short", "long"])


def _swaptions(count: int) -> pd.DataFrame:
    expiry, tenor = 1 + np.array(np.divmod(np.arange(count), int(count**0.5)))
    vols = 0.009 * np.exp(-0.01 * expiry - 0.015 * tenor)
    return pd.DataFrame({"expiry": expiry, "tenor": tenor, "normal_vol": vols})


def _fitted(quotes: Any, model: Any = "svensson", **options: Any) -> pd.DataFrame:
    found = ts.fit(quotes, model, progress=False, **options)
    return (found if isinstance(found, ts.Fit) else found["par"]).zero(_READ)


def _sampled(quotes: ts.Quotes, model: str = "svensson", **options: Any) -> pd.DataFrame:
    return ts.sample(quotes, model, progress=False, **options).zero(_READ)


def _calibrated(data: Any, model: Any, **options: Any) -> Any:
    return ts.calibrate(data, model, progress=False, **options).curve.zero(np.array(_READ))


def _means(series: pd.DataFrame, model: Any, **options: Any) -> Any:
    return ts.calibrate(series, model, dt=1 / 12, progress=False, **options).params["mean"]


def _volatility(options: pd.DataFrame, model: Any, **more: Any) -> Any:
    return ts.calibrate(options, model, curve=_curves(1)[0], progress=False, **more).curve.sigma


@cache
def _dynamics(name: Any) -> Any:
    """A model for each way of drawing a path. Those that a history gives are in the real world."""
    today, models, monthly = _curves(1)[0], ts.dynamics, _yields(120, every="ME")
    factors, shocks = np.array([0.04, -0.01, 0.01]), 0.003 * np.eye(3)
    match name:
        case "hull-white":
            return models.HullWhite(today, 0.05, 0.01)
        case "cir":
            return models.CIR(0.03, 0.2, 0.05, 0.08)
        case "two-factor-hull-white":
            return models.TwoFactorHullWhite(today, [0.05, 0.5], [0.01, 0.012], -0.7)
        case "hjm":
            return models.HJM(today, [1, 10], [[0.008, 0.006], [-0.005, 0.003]])
        case "brennan-schwartz":
            return models.BrennanSchwartz(0.035, 0.05, 0.5, 1.05, 0.25, 0.12, 0.4)
        case "shadow-rate":
            terms = factors, factors, np.diag([0.998, 0.95, 0.95]), shocks, np.zeros(())
            return ShadowRateCurve(*map(jnp.asarray, terms))
    return ts.calibrate(monthly, name.removesuffix(", real world"), progress=False)


def _paths_of(name: str, paths: int) -> tuple[Any, int]:
    return _dynamics(name), paths


def _simulated(job: tuple[Any, int], **options: Any) -> Any:
    found = ts.simulate(job[0], 10, maturities=[10], paths=job[1], progress=False, **options)
    return found.zero(10).iloc[:, -1]


def jobs() -> list[Job]:
    """Every job. Those that users run in the largest batches come first."""
    found: list[Job] = []

    def add(
        name: str, inputs: tuple, work: Callable, tolerance: float = 0.1, **options: Any
    ) -> None:
        unit, sizes, data = inputs
        found.append(Job(name, unit, sizes, data, partial(work, **options), tolerance))

    some, few, least, months = (16, 256, 2048), (4, 16, 64), (1, 2, 4), (120, 360, 1080)
    yields, bonds, swaps = (
        ("date", some, _yields),
        ("date", some, _bonds),
        partial(_yields, kind="swap"),
    )
    monthly = "month", months, partial(_yields, every="ME")

    # Even its smallest size is a batch whose slowest dates a GPU finishes apart.
    add("fit svensson", ("date", (512, 2048, 8192), _yields), _fitted)
    for name in _OF_BONDS:
        add(f"fit {name}, bonds", bonds, _fitted, model=name)
    add("sample svensson", yields, _sampled, _RANDOM, method="importance")
    for name in _SIMULATED:
        paths = "path", (1000, 10_000, 100_000), partial(_paths_of, name)
        add(f"simulate {name}", paths, _simulated)
    add("sample svensson, nuts", ("date", least, _yields), _sampled, _RANDOM, method="nuts")
    add("sample gaussian-process", yields, _sampled, model="gaussian-process")
    add("sample eiopa", ("date", least, swaps), _sampled, _RANDOM, model="eiopa")
    for name, options in _METHODS.items():
        add(f"fit nelson-siegel, {name}", yields, _fitted, model="nelson-siegel", **options)
    for name in "gaussian-process", _DYNAMIC:
        add(f"fit {name}, two curves", ("date", few, _two_markets), _fitted, 0.5, model=name)
    smoothing = ts.DynamicGaussianProcess(smooth=True)
    add(f"fit {_DYNAMIC}, smoothed", ("date", (4, 32, 256), _bonds), _fitted, 0.5, model=smoothing)

    for name in "vasicek", "cir":
        add(
            f"calibrate {name}, short rates",
            ("short rate", (4, 32, 256), _short_rates),
            _means,
            model=name,
        )
    add(
        "calibrate vasicek, bayes",
        ("short rate", least, _short_rates),
        _means,
        _RANDOM,
        model="vasicek",
        method="bayes",
    )
    for name in get_args(DynamicModelName):
        if name not in ("brennan-schwartz", "two-factor-hull-white"):
            add(f"calibrate {name}", monthly, _calibrated, model=name)
    add(
        "calibrate brennan-schwartz",
        ("month", months, _short_and_long),
        _calibrated,
        model="brennan-schwartz",
        dt=1 / 12,
    )
    for name in "hull-white", "two-factor-hull-white":
        add(
            f"calibrate {name}, options",
            ("option", (16, 64, 256), _swaptions),
            _volatility,
            1,
            model=name,
        )

    for name in (x for x in MODELS if x not in (*_OF_BONDS, _DYNAMIC)):
        quotes = ("date", some, swaps) if name in _RECIPES else yields
        add(f"fit {name}", quotes, _fitted, model=_RECIPES.get(name, name))
    return found
