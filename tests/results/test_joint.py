"""A joint fit as a user meets it: from one table, with bad members, in files and in commands."""

import numpy as np
import pandas as pd
import pytest

import termstruct as ts

DATES, MODEL = ["2024-06-25", "2024-06-26"], "log-trend"
SPREADS = {"Germany": 0, "=Austria": 0.4, "Italy": 1.5}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = [
        (
            date,
            f"{issuer[-3:]}{years}",
            issuer,
            3.0,
            f"{2024 + years}-08-15",
            2.5 + years / 40 + spread,
        )
        for date in DATES
        for issuer, spread in SPREADS.items()
        for years in (1, 2, 4, 7, 10, 15, 25)
    ]
    frame = pd.DataFrame(
        rows, columns=["date", "id", "issuer", "coupon_pct", "maturity", "yield_pct"]
    )
    return frame.assign(yield_pct=frame.yield_pct + 0.01 * rng.normal(size=len(frame)))


def bonds(table):
    return ts.Quotes.from_bonds(table, "euro-government")


@pytest.fixture(scope="module")
def joint(table):
    return ts.fit(bonds(table), MODEL, by="issuer")


def test_other_models_fit_each_member_alone(table, joint):
    alone = ts.fit(bonds(table[table.issuer == "Italy"]), MODEL)
    pd.testing.assert_frame_equal(joint["Italy"].bands([5]), alone.bands([5]))
    pd.testing.assert_frame_equal(joint.stats.loc["Italy"], alone.stats)
    assert joint.residuals.member.value_counts().to_dict() == dict.fromkeys(SPREADS, 14)
    np.testing.assert_allclose(joint.spread("italy", "Germany").par(7, 1), 0.015, atol=3e-4)
    with pytest.raises(ts.InputError, match="Did you mean 'Italy'"):
        joint.spread("Itly", "Germany")


def test_other_quotes_with_the_same_numbers_share_no_error():
    rates = pd.Series([0.03, 0.034, 0.035, 0.039, 0.04], [1, 3, 5, 10, 20])
    joint = ts.fit({kind: ts.Quotes.from_yields(rates, kind) for kind in ("par", "zero")}, MODEL)
    bands = [x.bands([5]) for x in (joint.spread("par", "zero"), *joint.values())]
    gap, *sides = ((x.upper - x.lower).item() for x in bands)
    assert gap == pytest.approx(np.hypot(*sides))


def test_a_name_that_is_spelt_in_several_ways_is_one_member(table):
    first, later = (table[table.date == date] for date in DATES)
    odd = {"aly2": "ITALY", "aly4": " Italy. ", "aly7": "\uff29taly"}
    first = first.assign(issuer=first.id.map(odd).fillna(first.issuer))
    early = ts.fit(bonds(first), MODEL, by="issuer")
    joint = early.update(bonds(later.assign(issuer=later.issuer.str.upper())))
    assert (sorted(joint), {*joint.stats.n_quotes}, len(joint.stats)) == (sorted(SPREADS), {7}, 6)


def test_one_bad_member_loses_no_other(table):
    lone = table[:1].assign(issuer="Malta", id="M1")
    wrong = table.assign(yield_pct=table.yield_pct.mask(table.index == 20, np.nan))
    with pytest.warns(ts.TermstructWarning) as caught:
        joint = ts.fit(bonds(pd.concat([wrong, lone])), MODEL, by="issuer")
    texts = " ".join(str(x.message) for x in caught)
    assert "Italy: 1 of 2 dates could not be fitted" in texts
    assert "Malta: This log-trend fit needs quotes at" in texts
    assert joint.stats.status.tolist() == ["ok"] * 4 + ["bad_input", "ok"]
    assert list(joint.failures) == ["Malta"]
    assert list(joint.at(DATES[0])) == ["=Austria", "Germany"]
    assert "Malta was left out" in joint.summary()


def test_a_bad_row_in_a_file_fails_only_its_own_member(table):
    day = table[table.date == DATES[0]]
    wrong = day.assign(yield_pct=day.yield_pct.mask(day.id == "aly4"))
    wrong = pd.concat([wrong, wrong[wrong.id == "aly4"].assign(id="M1", issuer="Malta")])
    quotes = ts.read(wrong, convention="euro-government", by="issuer")
    with pytest.warns(ts.TermstructWarning, match="2 of 4 members could not be fitted"):
        joint = ts.fit(quotes, MODEL, by="issuer")
    assert (list(joint), sorted(joint.failures)) == (["=Austria", "Germany"], ["Italy", "Malta"])


def test_a_corrected_base_takes_its_spreads_with_it(table):
    joint = ts.fit(bonds(table), "linear-zero", by="issuer", base="Germany")
    last = table[table.date == DATES[1]]
    last = last.assign(yield_pct=last.yield_pct + 1 * (last.issuer == "Germany"))
    with pytest.raises(ts.InputError, match=f"Its base curve has changed on {DATES[1]}"):
        joint.update(bonds(last[last.issuer == "Germany"]), replace=True)
    mended = joint.update(bonds(last), replace=True).spread("Italy", "Germany").par(7, 1)
    np.testing.assert_allclose(mended[7], [0.015, 0.005], atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["gaussian-process", "dynamic-gaussian-process"])
def test_an_issuer_with_no_bond_today_is_an_ordinary_fit(table, model, tmp_path):
    absent = (table.issuer == "Italy") & (table.date == DATES[1])
    early = ts.fit(bonds(table[table.date == DATES[0]]), model, by="issuer")
    joint = early.update(bonds(table[(table.date == DATES[1]) & ~absent]))
    one = joint["Italy"].at(DATES[1])
    assert repr(one.quotes) == f"<Quotes: 0 bond quotes on {DATES[1]}>"
    assert "Italy" in joint.summary()
    assert "Fit of" in one.summary()
    for result in (joint, one, joint.at(DATES[1]).spread("Italy", "Germany")):
        assert result.plot().axes[0].lines
    one.to_excel(tmp_path / "one.xlsx")
    found = one.predict(bonds(table[absent]))
    assert (found.model_rate + found.error_bp / 1e4).between(found.lower, found.upper).all()


def test_bad_requests_are_named(table):
    quotes, undated = bonds(table), ts.Quotes.from_yields(pd.Series(0.03, [1, 2, 5, 10]))
    blank = bonds(table.assign(issuer=table.issuer.mask(table.id == "aly4")))
    for given, model, options, message in (
        (quotes, MODEL, {"by": "country"}, "no such column"),
        (blank, MODEL, {"by": "issuer"}, "aly4 on 2024-06-25 has no issuer"),
        ({"a": quotes, "b": table}, MODEL, {}, "b: Give Quotes"),
        ({"a": quotes, "b": undated}, MODEL, {}, "Give them all dates"),
        ({"a": quotes}, {"b": MODEL}, {}, "a has no model"),
        (quotes, MODEL, {"by": "issuer", "base": "France"}, "Unknown base 'France'"),
        (quotes, MODEL, {"by": "issuer", "stability": 1}, "stability does not apply"),
        (quotes, ts.DynamicGaussianProcess(smooth=True), {"by": "issuer"}, "cannot be smoothed"),
    ):
        with pytest.raises(ts.InputError, match=message):
            ts.fit(given, model, **options)


def test_the_workbook_and_the_plots_name_the_members(joint, tmp_path):
    joint.to_excel(tmp_path / "joint.xlsx", [2, 10])
    sheets = pd.read_excel(tmp_path / "joint.xlsx", sheet_name=None, engine="calamine")
    assert [*sheets] == ["curves", "parameters", "statistics", "residuals", "notes"]
    assert sheets["curves"].member.tolist() == np.repeat(list(joint), 4).tolist()
    np.testing.assert_allclose(sheets["curves"].zero, joint.to_frame([2, 10]).zero)
    assert joint.plot().axes[0].get_legend_handles_labels()[1] == list(joint)
    axis = joint.spread("Italy", "Germany").plot().axes[0]
    assert axis.get_ylabel() == "Italy over Germany, basis points (continuous)"
    assert 140 < axis.lines[0].get_ydata().mean() < 160


def test_the_command_fits_by_a_column_and_carries_on(table, command, tmp_path):
    late = table[table.date == DATES[1]]
    table[(table.date == DATES[0]) & (table.issuer != "Italy")].to_csv(
        tmp_path / "a.csv", index=False
    )
    late.to_csv(tmp_path / "b.csv", index=False)
    shared = "--convention", "euro-government", "--out", "out", "--maturities", "5"
    command(
        "fit", "a.csv", "--by", "issuer", "--model", "linear-zero", "--base", "Germany", *shared
    )
    assert "Added 2024-06-26" in command("fit", "b.csv", "--update", "out/fit.tsz", *shared).stdout
    saved = ts.load(tmp_path / "out/fit.tsz", ts.JointFit)
    assert {name: len(fit.stats) for name, fit in saved.items()} == {
        "=Austria": 2,
        "Germany": 2,
        "Italy": 1,
    }
    assert "a spread over Germany" in " ".join(saved["Italy"].summary().split())
    curves = pd.read_csv(tmp_path / "out/curve.csv")
    expected = saved.to_frame([5]).reset_index().sort_values("date", kind="stable")
    assert list(curves.member) == list(expected.member.str.replace("^=", "'=", regex=True))
    np.testing.assert_allclose(curves.zero, expected.zero)
    assert not curves.member.str.startswith("=").any()
    assert (
        "Leave --by out"
        in command("fit", "b.csv", "--update", "out/fit.tsz", "--by", "id", status=1).stderr
    )


@pytest.mark.slow
def test_compare_and_backtest_hide_one_members_quotes(table):
    quotes, alone = bonds(table), bonds(table[table.issuer == "Italy"])
    among = {"by": "issuer", "member": "Italy"}
    scores = ts.compare(quotes, ["gaussian-process", MODEL], **among)
    assert scores.status.tolist() == ["ok", "ok"]
    assert scores.extrapolation_rmse_bp["gaussian-process"] < 8  # The others show the long end.
    assert scores.oos_rmse_bp[MODEL] == ts.compare(alone, [MODEL]).oos_rmse_bp.item()
    joint, own = (
        ts.backtest(quotes, "gaussian-process", **among),
        ts.backtest(alone, "gaussian-process"),
    )
    assert set(joint.quotes.id) == {"aly10", "aly15", "aly25"}
    assert joint.scores.interval_score_bp["all"] < own.scores.interval_score_bp["all"] / 2
    with pytest.raises(ts.InputError, match="Give member="):
        ts.compare(quotes, by="issuer")
