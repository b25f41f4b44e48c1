"""Nelson-Siegel and Svensson curves, against the textbook formulas and published parameters."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import hyp1f1

import termstruct as ts
from termstruct.curves.factor.formula import slope

BETA, DECAY = st.floats(-0.2, 0.2), st.floats(0.1, 30)


@given(st.tuples(BETA, BETA, BETA, BETA, DECAY, DECAY), st.floats(0, 150))
def test_the_textbook_formulas(params, t):
    for curve, p in (
        (ts.SvenssonCurve(*params), params),
        (ts.NelsonSiegelCurve(*params[:3], params[4]), (*params[:3], params[4])),
    ):
        assert curve.zero(t) == pytest.approx(oracles.zero(p, t), abs=1e-11)
        assert curve.forward(t) == pytest.approx(oracles.forward(p, t), abs=1e-11)


@given(st.floats(1e-4, 150), DECAY)
def test_the_derivatives_of_the_slope_in_time_and_in_decay(t, decay):
    """With x = t / decay, the slope is Kummer's function M(1, 2, -x)."""
    x = t / decay
    first, second = ((-1) ** k * hyp1f1(k + 1, k + 2, -x) / (k + 1) for k in (1, 2))
    mixed = -(first + x * second) / decay**2
    expected = [[second / decay**2, mixed], [mixed, x * (2 * first + x * second) / decay**2]]
    together, in_decay = _slope_derivatives(t, decay)
    np.testing.assert_allclose(together, expected, rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(in_decay, [-x * first / decay, expected[1][1]], atol=1e-10)


@jax.jit
def _slope_derivatives(t, decay):
    in_decay = jax.value_and_grad(jax.grad(slope, 1), 1)(t, decay)
    return jax.hessian(slope, (0, 1))(t, decay), in_decay


def test_the_ecb_parameters_give_the_ecb_rates(hard_cases):
    case = hard_cases["negative rates, decays 4% apart"]
    curve = ts.SvenssonCurve.from_published(case["ecb_parameters"])
    np.testing.assert_allclose(100 * curve.zero(case["maturities"]), case["values"], atol=1e-5)


def test_a_table_of_annually_compounded_parameters_is_a_batch():
    table = pd.DataFrame({"Beta0_pct": [5, 6], "beta1": -2, "beta2": 1, "TAU1": [2, 3]})
    curves = ts.NelsonSiegelCurve.from_published(table, compounding="annual")
    expected = [oracles.zero(p, 4.0) for p in ([0.05, -0.02, 0.01, 2], [0.06, -0.02, 0.01, 3])]
    np.testing.assert_allclose(curves.zero(4.0, "annual"), expected)


def test_bad_parameters_are_refused():
    with pytest.raises(ts.InputError, match="tau2 is -999.99"):
        ts.SvenssonCurve(0.05, 0, 0, 0, 1, -999.99)
    with pytest.raises(ts.InputError, match="lack beta2"):
        ts.NelsonSiegelCurve.from_published({"beta0": 5, "beta1": 1, "tau": 2})
