"""The command line, run as users run it."""

import subprocess
import sys

import numpy as np
import oracles
import pandas as pd
import pytest

from termstruct.api.examples import DATA

PRICES = DATA / "colombia_tes_2006_06.csv"
COLOMBIA = ("--convention", "colombia-tes", "--model", "nelson-siegel")


def test_help_imports_nothing_slow():
    code = (
        "import sys; from termstruct.cli.main import app\n"
        "app(['fit', '--help'], standalone_mode=False)\n"
        "print({'jax', 'pandas', 'numpy', 'matplotlib'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "--convention" in output
    assert output.endswith("set()\n")


@pytest.mark.parametrize("order", ["termstruct, jax.numpy", "jax.numpy, termstruct"])
def test_importing_turns_on_64_bits(order):
    code = (
        f"import os; os.environ.pop('JAX_ENABLE_X64'); import {order}; "
        "print(jax.numpy.ones(1).dtype)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "float64\n"


@pytest.mark.slow
def test_demo(command, tmp_path):
    assert "Fitted 4 of 4 dates" in command("demo").stdout
    assert (tmp_path / "termstruct-demo/fit.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv(tmp_path / "termstruct-demo/residuals.csv")) == 43


@pytest.mark.slow
def test_a_bad_date_is_listed_and_the_others_are_written(command, tmp_path):
    frame = pd.read_csv(PRICES).replace("TFIT15240720", "=SUM(A1)")
    frame.loc[12, "dirty_price"] = 0
    frame.to_csv(tmp_path / "prices.csv.gz", index=False)
    run = command("fit", "prices.csv.gz", *COLOMBIA, "--fixed", "tau=3", "--out", "o")
    assert "line 14 (bond TFIT01270906 on 2006-06-09)" in run.stderr
    assert "--bad-rows drop" in run.stderr
    params = pd.read_csv(tmp_path / "o/params.csv")
    assert params.status.tolist() == ["ok", "bad_input", "ok", "ok"]
    assert params.tau.dropna().tolist() == [3] * 3
    assert "'=SUM(A1)" in set(pd.read_csv(tmp_path / "o/residuals.csv").id)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv"),
        ([PRICES], "--convention"),
        ([PRICES, *COLOMBIA, "--bounds", "tau"], "NAME=VALUE"),
        ([PRICES, "--convention", "colombia-tes", "--max-years", "1"], "--fixed tau2=2.0"),
    ],
)
def test_errors_have_no_traceback(command, arguments, message):
    run = command("fit", *arguments, status=1)
    assert message in run.stderr
    assert "Traceback" not in run.stderr


@pytest.mark.slow
def test_an_input_is_never_overwritten(command, tmp_path):
    (tmp_path / "curve.csv").write_bytes(PRICES.read_bytes())
    assert "is an input" in command("fit", "curve.csv", *COLOMBIA, "--out", ".", status=1).stderr
    assert (tmp_path / "curve.csv").read_bytes() == PRICES.read_bytes()


@pytest.mark.slow
def test_treasury_yields_are_read_as_par_yields(command, data, tmp_path):
    path = data / "yields/ust_par_2024H1.csv"
    assert "Par yields" in command("fit", path, "--out", "o").stdout
    curve = pd.read_csv(tmp_path / "o/curve.csv", index_col=["date", "maturity"])
    quote = pd.read_csv(tmp_path / "o/residuals.csv", index_col=["date", "id"]).loc[
        "2024-06-25", "10Y"
    ]
    assert quote.rate == 0.0423
    assert quote.model_rate == pytest.approx(curve.par["2024-06-25", 10], abs=1e-10)


@pytest.mark.slow
def test_the_us_history_matches_the_feds_curve(command, data, tmp_path):
    path = data / "bonds/us_treasury_2010_2016.csv.gz"
    command("fit", path, "--convention", "us-treasury", "--model", "svensson", "--out", "o")
    ours = pd.read_csv(tmp_path / "o/params.csv", index_col=0)
    assert (ours.status == "ok").sum() == 1536
    feds = pd.read_csv(data / "official/gsw_params_2010_2016.csv", index_col=0).dropna()
    t, scale = np.arange(2.0, 26), np.array([100, 100, 100, 100, 1, 1])
    gaps = [
        oracles.zero(ours.loc[d].iloc[:6].to_numpy(float), t) - oracles.zero(feds.loc[d] / scale, t)
        for d in ours.index.intersection(feds.index)
    ]
    median = np.median(1e4 * np.sqrt(np.mean(np.square(gaps), axis=1)))
    print(f"median gap to the Fed: {median:.2f} bp on {len(gaps)} dates")
    assert median < 2
