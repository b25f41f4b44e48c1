"""Convergence diagnostics for MCMC draws, and the export of draws to ArviZ 0.23 or 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy

from termstruct.array_types import Floats

if TYPE_CHECKING:
    from xarray import Dataset

WORST_RHAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.005


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Rank-normalised split R-hat and bulk effective sample size, over the axes (chain, draw).

    The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), which
    ArviZ also uses. They are computed here because ArviZ and NumPyro are slow to import.
    """
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, (0, 1))))
    with np.errstate(all="ignore"):  # a chain that never moved gives NaN, which counts as unsafe
        ess = _effective_size(bulk)
        most = len(bulk) * half * np.log10(len(bulk) * half)
        rhat = np.maximum(_rhat(bulk), _rhat(tails))
        return rhat, np.where(ess < 0, most, np.minimum(ess, most))


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """The variance within the chains, and the estimate that adds the variance between them."""
    between = chains.mean(axis=1).var(axis=0, ddof=1)
    return chains.var(axis=1, ddof=1).mean(axis=0), chains.var(axis=1).mean(axis=0) + between


def _rhat(chains: Floats) -> Floats:
    within, overall = _variances(chains)
    return np.sqrt(overall / within)


def _effective_size(chains: Floats) -> Floats:
    """The autocorrelations are summed in pairs, made positive and falling (Geyer, 1992)."""
    count, length = chains.shape[:2]
    spectra = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft(np.mean(np.abs(spectra) ** 2, axis=0), axis=0)[:length] / length
    within, overall = _variances(chains)
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    pairs = correlations[:-1:2] + correlations[1::2]
    later = np.minimum.accumulate(np.maximum(pairs[1:], 0), axis=0)
    return count * length / (2 * (pairs[0] + later.sum(axis=0)) - 1)


def _normal_scores(draws: Floats) -> Floats:
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    ranks = pd.DataFrame(pooled).rank().to_numpy()
    return scipy.special.ndtri((ranks - 0.375) / (len(pooled) + 0.25)).reshape(draws.shape)


class Diagnostics(NamedTuple):
    """A run of NUTS: its worst R-hat and effective sample size, and the share of divergences."""

    rhat: float
    ess: float
    divergent: float

    @classmethod
    def of(cls, draws: Floats, diverging: Floats) -> Diagnostics:
        """The diagnostics of draws by chain, draw and quantity, ignoring constant quantities."""
        moving = draws[..., np.ptp(draws, axis=(0, 1)) != 0]
        rhat, ess = rhat_and_ess(moving) if moving.size else (np.nan, np.nan)
        return cls(float(np.max(rhat)), float(np.min(ess)), float(np.mean(diverging)))

    @property
    def warning(self) -> str:
        """Why the run is unsafe, with the remedy. It is empty if the run is safe."""
        rhat, ess, divergent = self
        faults = []  # the tests are negated so that NaN fails them
        if not rhat <= WORST_RHAT:
            faults.append(f"the chains disagree (R-hat {rhat:.3f}, above {WORST_RHAT})")
        if not ess >= LEAST_ESS:
            faults.append(f"there are only {ess:.0f} effective draws (under {LEAST_ESS})")
        if not divergent < MOST_DIVERGENT:
            faults.append(f"{divergent:.1%} of the steps diverged")
        remedy = "Take more draws, tighten the priors or use a simpler model."
        return f"The draws are unsafe: {' and '.join(faults)}. {remedy}" if faults else ""


class ArviZData(Protocol):
    """An InferenceData in ArviZ 0.23, or a DataTree in 1.x. Both give their groups by name."""

    def __getattr__(self, group: str) -> Dataset: ...
    def __getitem__(self, group: str) -> Dataset: ...


def to_arviz(
    groups: Mapping[str, Mapping[str, Any]],
    coords: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
) -> ArviZData:
    """An InferenceData (ArviZ 0.23) or a DataTree (1.x).

    `groups` maps "posterior", "sample_stats" and so on to arrays whose first axes are chain and
    draw. `dims` names each variable's other axes.
    """
    with warnings.catch_warnings():  # on import, 0.23 announces 1.x
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    arrays = {name: {k: np.asarray(v) for k, v in group.items()} for name, group in groups.items()}
    labels = {"coords": dict(coords), "dims": {name: list(axes) for name, axes in dims.items()}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**arrays, **labels)
    return arviz.from_dict(arrays, **labels)
