"""The daily job loses no date, writes its bands, and prints only what is new."""

import json
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import releases
from matplotlib.figure import Figure
from typer.testing import CliRunner

import termstruct as ts
from termstruct.api.examples import DATA
from termstruct.cli import curves
from termstruct.cli.console import with_flags
from termstruct.cli.fit_files import FitFiles
from termstruct.cli.main import app
from termstruct.estimation.estimator import Estimator
from termstruct.io.out_folder import OutFolder

DAYS = [f"2024-01-0{day}" for day in range(2, 6)]
RATES = pd.DataFrame(
    np.array([3.0, 3.3, 3.5, 3.8, 4.0, 4.1]) + np.arange(4)[:, None] / 50,
    pd.Index(DAYS, name="date"),
    ["1Y", "2Y", "3Y", "5Y", "10Y", "20Y"],
)
FIT = "fit rates.csv --out out --maturities 2,10"
FIRST = f"{FIT} --model kernel-ridge --end {DAYS[1]}"
UPDATE = f"{FIT} --update out/fit.tsz --date"


def run(line):
    done = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def saved_days():
    days = list(ts.load("out/fit.tsz").quotes.dates.astype(str))
    assert list(pd.read_csv("out/curve.csv").date.unique()) == days
    return days


def refused(line, message):
    """Check that a run is refused, and that it changes nothing."""
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    with pytest.raises(ts.InputError, match=message):
        run(line)
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """A folder in which the job has run once. Charts would take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("job"))
        patch.setattr(ts.Fit, "plot", lambda self: repr(self))
        RATES.to_csv("rates.csv")
        run(FIRST)
        yield folder


@pytest.fixture(autouse=True)
def _in_a_copy(first_run, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_run, tmp_path / "job"))


def test_a_run_that_would_drop_saved_dates_is_refused_before_the_work(monkeypatch):
    run(FIRST)
    shutil.copy("out/fit.tsz", "older.tsz")
    run(f"{UPDATE} {DAYS[2]}")
    forgetful = f"{FIT} --model kernel-ridge --date {DAYS[3]}"
    with monkeypatch.context() as patch:
        patch.setattr(ts, "fit", None)
        patch.setattr(ts.Fit, "update", None)
        refused(forgetful, "3 dates from .* would drop.*--update out/fit.tsz.*--overwrite")
        refused(f"{FIT} --update older.tsz --date {DAYS[3]}", f"has {DAYS[2]}.*place of older")
    run(f"{forgetful} --overwrite")
    assert saved_days() == DAYS[3:]


def test_a_folder_that_another_run_made_meanwhile_keeps_its_dates(monkeypatch):
    Path("out").rename("other")
    files = FitFiles.whole
    monkeypatch.setattr(FitFiles, "whole", lambda self: Path("other").rename("out") and files(self))
    with pytest.raises(ts.InputError, match="would drop"):
        run(f"{FIT} --model kernel-ridge --date {DAYS[3]}")
    assert saved_days() == DAYS[:2]


def test_an_edited_file_is_refused_but_a_fit_saved_from_python_carries_on():
    ts.load("out/fit.tsz").update(ts.read("rates.csv", date=DAYS[2])).save("out/fit.tsz")
    refused(f"{FIT} --model kernel-ridge", "has fit.tsz.*--overwrite.*--update")
    run(f"{UPDATE} {DAYS[3]}")
    Path("out/bands.csv").write_text("mine")
    refused(f"{UPDATE} {DAYS[3]} --replace", "has bands.csv.*--overwrite")


def test_a_folder_of_the_released_version_carries_on():
    record = json.loads((path := Path("out/.termstruct-files.json")).read_text())
    assert {len(digest) for digest in record.values()} == {64}
    del record["bands.csv"]
    path.write_text(json.dumps(record))
    for name in ("bands.csv", ".termstruct.lock"):
        Path("out", name).unlink(missing_ok=True)
    run(f"{UPDATE} {DAYS[2]}")
    assert saved_days() == DAYS[:3]


def test_two_updates_at_once_lose_no_day(monkeypatch):
    started, waiting, update = threading.Event(), threading.Event(), ts.Fit.update

    def slow(*given, **options):
        started.set()
        assert waiting.wait(60)
        return update(*given, **options)

    def folder(out, overwrite, inputs):
        return OutFolder(out, inputs, overwrite, on_wait=waiting.set)

    monkeypatch.setattr(ts.Fit, "update", slow)
    monkeypatch.setattr(curves, "out_folder", folder)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(app, f"{UPDATE} {DAYS[2]}".split(), standalone_mode=False)
        assert started.wait(60)
        app(f"{UPDATE} {DAYS[3]}".split(), standalone_mode=False)
        first.result()
    assert saved_days() == DAYS


def test_a_killed_job_leaves_no_lock_and_the_next_clears_its_scratch_files():
    """The job dies when it has put one file in place, and has another ready."""
    code = (
        "import os, pathlib; from termstruct.io.out_folder import OutFolder\n"
        "move = pathlib.Path.replace\n"
        "pathlib.Path.replace = lambda a, b: os._exit(9) if b.name == 'fit.png' else move(a, b)\n"
        "OutFolder(pathlib.Path('out')).write({'params.csv': 'new', 'fit.png': 'new'})"
    )
    names = set(Path("out").iterdir())
    assert subprocess.run([sys.executable, "-c", code]).returncode == 9
    assert Path("out/params.csv").read_text() == "new"
    assert set(Path("out").iterdir()) > names
    assert "Waiting" not in run(f"{UPDATE} {DAYS[2]}")
    assert set(Path("out").iterdir()) == names


def test_links_and_modes_are_kept():
    Path("store").mkdir()
    for name in ("fit.tsz", "curve.csv"):
        Path("out", name).rename(f"store/{name}").chmod(0o600)
        Path("out", name).symlink_to(f"../store/{name}")
    run(f"{UPDATE} {DAYS[2]}")
    assert saved_days() == DAYS[:3]
    for path in (Path("out/fit.tsz"), Path("out/curve.csv")):
        assert (path.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)


def test_an_update_keeps_the_model_and_the_reading():
    refused(f"{UPDATE} {DAYS[2]} --model svensson", "of kernel-ridge.*Leave --model out")
    refused(f"{UPDATE} {DAYS[2]} --loss huber", "Leave --loss out")
    refused(f"{UPDATE} {DAYS[2]} --compounding annual", "annual compounding")
    run(f"{UPDATE} {DAYS[2]} --model kernel-ridge")


@pytest.mark.parametrize(
    "option", [{"settlement_days": 2}, {"move_payments": True}, {"convention": "euro-government"}]
)
def test_bonds_that_are_read_otherwise_cannot_follow(option):
    prices, usual = DATA / "colombia_tes_2006_06.csv", {"convention": "colombia-tes"}
    fit = ts.fit(ts.read(prices, end="2006-06-12", **usual), "kernel-ridge")
    with pytest.raises(ts.InputError, match=next(iter(option))):
        fit.update(ts.read(prices, date="2006-06-13", **usual | option))


def test_the_last_dates_can_be_replaced_or_dropped():
    (RATES + 0.5).to_csv("rates.csv")
    refused(f"{UPDATE} {DAYS[1]}", "already has")
    said = run(f"{FIT} --update out/fit.tsz --start {DAYS[1]} --replace")
    assert f"Replaced {DAYS[1]}.\nAdded 2 dates from {DAYS[2]}" in said
    zeros = ts.load("out/fit.tsz").zero(10)[10]
    assert list(zeros) == pytest.approx([0.04, 0.0452, 0.0454, 0.0456], abs=2e-4)
    said = run(f"fit --update out/fit.tsz --out out --maturities 2,10 --drop-after {DAYS[2]}")
    assert (f"Dropped {DAYS[3]}." in said, saved_days()) == (True, DAYS[:3])
    run(f"{UPDATE} {DAYS[3]} --drop-after {DAYS[0]}")
    assert saved_days() == [DAYS[0], DAYS[3]]
    with pytest.raises(ts.InputError) as caught:
        run(f"{UPDATE} {DAYS[1]}")
    assert "--drop-after" in with_flags(str(caught.value))
    refused(f"{FIT} --replace", "Give that as --update")
    refused("fit --out out --update out/fit.tsz", "Give the FILE")


def tables():
    return {path.name: pd.read_csv(path) for path in Path("out").glob("*.csv")}


def assert_as_if_all_written_now(flags=""):
    added = tables()
    run(
        f"fit --update out/fit.tsz --out out --drop-after 2030-01-01 {flags or '--maturities 2,10'}"
    )
    assert added.keys() == tables().keys()
    for name, table in tables().items():
        pd.testing.assert_frame_equal(added[name], table, atol=1e-9)


def start_two_issuers(monkeypatch):
    bonds = RATES.stack().rename_axis(["date", "id"]).rename("yield_pct").reset_index()
    bonds["maturity"] = [f"{2024 + int(x[:-1])}-02-15" for x in bonds.id]
    both = [bonds.assign(issuer=x, id=x + bonds.id, coupon_pct=4.0) for x in "ab"]
    pd.concat(both).to_csv("rates.csv", index=False)
    monkeypatch.setattr(ts.JointFit, "plot", lambda self: repr(self))
    run(f"{FIRST} --by issuer --convention us-treasury")


@pytest.mark.parametrize("joint", [False, True])
def test_an_update_tabulates_and_prices_only_its_new_dates(monkeypatch, joint):
    if joint:
        start_two_issuers(monkeypatch)
    sizes, to_frame, priced = [], ts.Fit.to_frame, Estimator.priced
    with monkeypatch.context() as patch:
        patch.setattr(
            ts.Fit, "to_frame", lambda x, *y: sizes.append(len(x.stats)) or to_frame(x, *y)
        )
        patch.setattr(
            Estimator, "priced", lambda x, y, z: sizes.append(len(y.dates)) or priced(x, y, z)
        )
        run(f"{UPDATE} {DAYS[3]}" + " --convention us-treasury" * joint)
    assert set(sizes) == {1}
    assert_as_if_all_written_now()


def test_an_update_is_saved_if_one_members_new_date_fails(monkeypatch):
    start_two_issuers(monkeypatch)
    table = pd.read_csv("rates.csv")
    table.loc[(table.date == DAYS[2]) & (table.id == "b20Y"), "yield_pct"] = 150
    table.to_csv("rates.csv", index=False)
    with pytest.warns(ts.TermstructWarning, match="^b: "):
        run(f"{UPDATE} {DAYS[2]} --convention us-treasury")
    assert list(tables()["params.csv"].status != "ok") == [False] * 5 + [True]
    run(f"{UPDATE} {DAYS[3]} --convention us-treasury")
    assert_as_if_all_written_now()


@pytest.mark.parametrize("change", ["--level 0.5", "--maturities 2,5", "bands", "python"])
def test_tables_are_written_whole_if_their_old_rows_are_not_this_runs(change):
    flags = "--maturities 2,10 " + change * change.startswith("--")
    if change == "bands":
        run("bands out/fit.tsz --to 10 --out out")
    if change == "python":
        ts.load("out/fit.tsz").update(ts.read("rates.csv", date=DAYS[2])).save("out/fit.tsz")
    run(f"{UPDATE} {DAYS[3]} {flags}")
    assert_as_if_all_written_now(flags)


def test_one_run_writes_three_rates_with_their_bands():
    run(f"{UPDATE} {DAYS[2]} --level 0.8")
    table, fit = pd.read_csv("out/bands.csv"), ts.load("out/fit.tsz")
    assert table.date.is_monotonic_increasing
    kinds = {"zero": "continuous", "forward": "continuous", "par": "semiannual"}
    assert dict(zip(table.kind, table.compounding, strict=True)) == kinds
    for kind, rows in table.groupby("kind"):
        expected = fit.bands([2, 10], 0.8, rate=kind)
        np.testing.assert_allclose(rows[expected.columns], expected, rtol=1e-9)
    assert "Removed an earlier run's bands.csv" in run(f"{FIT} --model linear-zero")


@pytest.mark.filterwarnings("ignore:The bands of 1 date cannot be trusted")
@pytest.mark.parametrize("name", ["out/fit.tsz", "posterior.tsz"])
def test_bands_takes_a_saved_result_and_prints_the_rate_that_was_asked_for(name, monkeypatch):
    shutil.copy(releases.RELEASED / "8e6dbba/posterior-svensson.tsz", "posterior.tsz")
    monkeypatch.setattr(ts, "sample", None)
    monkeypatch.setattr(Figure, "savefig", lambda *_: None)
    said = run(f"bands {name} --rate forward --to 5 --out b")
    expected = ts.load(name).bands(5, rate="forward").iloc[-1]
    assert pd.read_csv("b/bands.csv").upper.iloc[-1] == pytest.approx(expected.upper)
    assert f"{100 * expected.upper:.3f}" in said.partition("Forward rates")[2]
    refused(f"bands {name} --ufr 0.04", "Leave --ufr out")


def test_an_update_prints_only_what_is_new():
    spoilt = RATES.copy()
    spoilt.iloc[0, 0] = np.inf
    spoilt.to_csv("rates.csv")
    with pytest.warns(ts.TermstructWarning, match=DAYS[0]):
        run(FIRST)
    RATES.to_csv("rates.csv")
    said = run(f"{UPDATE} {DAYS[2]}").partition("The fit now has")[2].partition("\n")[2]
    band = 100 * ts.load("out/fit.tsz").bands(10, rate="par").iloc[-1]
    assert f"{band['median']:.3f} [{band.lower:.3f}, {band.upper:.3f}]" in said
    assert "rmse_bp" in said
    assert not [word for word in (*DAYS[:2], "Parameters", "Scales") if word in said]
