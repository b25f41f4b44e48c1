"""The jobs of `termstruct doctor --benchmark`, on simulated quotes: one for each kind of work."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import termstruct as ts
from termstruct.registry import MODELS

_TENORS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])
_BONDS = 120
_READ = [1.0, 10.0]
_SETTINGS = {"smith-wilson": "eiopa", "first-smoothing-point": "eiopa-2027"}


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
    tolerance: float = 0.1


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


def _simulated(paths: int, model: Any, **options: Any) -> Any:
    return (
        ts.simulate(model, 10, maturities=[10], paths=paths, progress=False, **options)
        .zero(10)
        .iloc[:, -1]
    )


def jobs() -> list[Job]:
    """Every job. Those that users run in the largest batches come first."""
    many, some, few, months = (64, 1024, 8192), (16, 256, 2048), (4, 16, 64), (120, 360, 1080)
    of_bonds = ["svensson", "gaussian-process", "kernel-ridge", "mcculloch"]
    methods: dict[str, dict[str, Any]] = {
        "ml": {"method": "ml"},
        "map, Student's t": {"method": "map", "dof": 4},
        "gmm": {"method": "gmm"},
        "Huber's loss": {"loss": "huber"},
        "constrained": {"bounds": {"beta0": (0.06, 0.07)}, "decreasing": True},
        "stability": {"stability": 0.01},
    }
    today, monthly, swaps = (
        _curves(1)[0],
        partial(_yields, every="ME"),
        partial(_yields, kind="swap"),
    )
    processes = {
        "hull-white": ts.dynamics.HullWhite(today, 0.05, 0.01),
        "cir": ts.dynamics.CIR(0.03, 0.2, 0.05, 0.08),
    }
    panels = "adaptive vasicek cir chen-scott hull-white hjm diebold-li dynamic-nelson-siegel"
    panels += " arbitrage-free-nelson-siegel adrian-crump-moench shadow-rate"
    return [
        Job("fit svensson", "date", many, _yields, _fitted),
        *(
            Job(f"fit {x}, bonds", "date", some, _bonds, partial(_fitted, model=x))
            for x in of_bonds
        ),
        # A chain, or a resampling, may part from the other device's after a rounding error.
        Job("sample svensson", "date", some, _yields, partial(_sampled, method="importance"), 2),
        *(
            Job(
                f"simulate {name}",
                "path",
                (1000, 10_000, 100_000),
                int,
                partial(_simulated, model=x),
            )
            for name, x in processes.items()
        ),
        Job(
            "sample svensson, nuts",
            "date",
            (1, 2, 4),
            _yields,
            partial(_sampled, method="nuts"),
            2,
        ),
        Job(
            "sample gaussian-process",
            "date",
            some,
            _yields,
            partial(_sampled, model="gaussian-process"),
        ),
        Job("sample eiopa", "date", (1, 2, 4), swaps, partial(_sampled, model="eiopa"), 2),
        *(
            Job(
                f"fit nelson-siegel, {name}",
                "date",
                some,
                _yields,
                partial(_fitted, model="nelson-siegel", **x),
            )
            for name, x in methods.items()
        ),
        *(
            Job(f"fit {x}, two curves", "date", few, _two_markets, partial(_fitted, model=x), 0.5)
            for x in ("gaussian-process", "dynamic-gaussian-process")
        ),
        Job(
            "fit dynamic-gaussian-process, smoothed",
            "date",
            few,
            _bonds,
            partial(_fitted, model=ts.DynamicGaussianProcess(smooth=True)),
            0.5,
        ),
        *(
            Job(
                f"calibrate {x}, short rates",
                "short rate",
                (4, 32, 256),
                _short_rates,
                partial(_means, model=x),
            )
            for x in ("vasicek", "cir")
        ),
        Job(
            "calibrate vasicek, bayes",
            "short rate",
            (1, 2, 4),
            _short_rates,
            partial(_means, model="vasicek", method="bayes"),
            5,
        ),
        *(
            Job(f"calibrate {x}", "month", months, monthly, partial(_calibrated, model=x))
            for x in panels.split()
        ),
        Job(
            "calibrate brennan-schwartz",
            "month",
            months,
            _short_and_long,
            partial(_calibrated, model="brennan-schwartz", dt=1 / 12),
        ),
        *(
            Job(
                f"calibrate {x}, options",
                "option",
                (16, 64, 256),
                _swaptions,
                partial(_volatility, model=x),
                1,
            )
            for x in ("hull-white", "two-factor-hull-white")
        ),
        *(
            Job(
                f"fit {x}",
                "date",
                some,
                swaps if x in _SETTINGS else _yields,
                partial(_fitted, model=_SETTINGS.get(x, x)),
            )
            for x in MODELS
            if x not in of_bonds and x != "dynamic-gaussian-process"
        ),
    ]
