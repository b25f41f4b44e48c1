"""The settings of the Gaussian-process models. `estimation/process` has their equations."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from termstruct.array_types import Floats
from termstruct.curves.base import Curve
from termstruct.curves.extended import LAST_STRETCH, Ends, ExtendedCurve
from termstruct.curves.processes.forward_spline import ForwardSplineCurve, integrals
from termstruct.errors import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianProcess(Ends):
    """A Gaussian process for the forward rate, with effects of the bonds' characteristics.

    Each date is fitted alone, and learns its own scales. Beyond the last quote the forward rate
    stays flat or goes to the `ufr`, as for the splines, and the bands widen.

    Attributes:
        effects: Columns of the bonds' table that may move a bond's yield, such as "age", "green"
            or "issuer". The curve stands for a bond with no, or 0, in a column of yes and no, the
            median of any other column of numbers, and the commonest value of a column of text.
        coupon: Whether a bond's yield may depend on how far its coupon is from the par coupon, and
            ripple with its exact maturity. The curve then stands for a bond priced at par.

    >>> import termstruct as ts
    >>> fit = ts.fit(ts.example("colombia"), ts.GaussianProcess(ufr=0.08))
    >>> list(fit.residuals)[-4:]
    ['effect_bp', 'own_bp', 'z_score', 'outlier']
    """

    name: ClassVar[str] = "gaussian-process"
    family: ClassVar = ExtendedCurve
    features: ClassVar = frozenset({"loss", "anchor", "bands", "sample"})

    effects: Sequence[str] = ()
    coupon: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        names = (self.effects,) if isinstance(self.effects, str) else self.effects
        if not hasattr(names, "__iter__") or not all(isinstance(name, str) for name in names):
            raise InputError(f"effects is {names!r}. Give names of columns, such as ['green'].")
        object.__setattr__(self, "effects", tuple(dict.fromkeys(names)))
        self._check_switch("coupon")

    @property
    def looks_ahead(self) -> bool:
        """Whether a date's curve uses the quotes of later dates."""
        return False

    def _check_switch(self, name: str) -> None:
        if (value := getattr(self, name)) not in (True, False):
            raise InputError(f"{name} is {value!r}. Give True or False.")

    def curves(self, coefficients: Any, spans: Any, anchors: Any = None) -> Curve:
        """The curve with these coefficients, or a batch of them, extended outside its span.

        The last axis of `spans` holds the shortest and the longest maturity.
        """
        inner = ForwardSplineCurve(coefficients)
        return self.outside(inner, spans[..., 0], spans[..., 1], anchors)

    def affine(self, t: Floats, longest: float) -> tuple[Floats, Floats]:
        """Return (basis, offsets), such that -log discount(t) = basis @ coefficients + offsets."""
        end = min(longest, self.handover or longest)
        after, speed = np.maximum(t - end, 0), self.speed_to_ufr
        basis = integrals(np.r_[LAST_STRETCH * end, end, t - after])
        onward = (basis[1] - basis[0]) / (end * (1 - LAST_STRETCH))
        kept = after if self.ufr is None else -np.expm1(-speed * after) / speed
        return basis[2:] + kept[:, None] * onward, np.log1p(self.ufr or 0) * (after - kept)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DynamicGaussianProcess(GaussianProcess):
    """The Gaussian process through time, in which each date learns from the dates before it.

    Each bond has a persistent effect of its own, and the volatility adapts. The scales are learnt
    from the whole history given to `fit`, so only the dates that `Fit.update` adds use nothing from
    their future.

    Attributes:
        smooth: Whether each date's curve also uses the quotes of later dates.

    >>> import termstruct as ts
    >>> quotes = ts.example("colombia")
    >>> fit = ts.fit(quotes.select("date < '2006-06-13'"), ts.DynamicGaussianProcess())
    >>> len(fit.update(quotes.at("2006-06-13")).stats)
    4
    """

    name: ClassVar[str] = "dynamic-gaussian-process"

    smooth: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_switch("smooth")

    @property
    def looks_ahead(self) -> bool:
        return self.smooth
