"""A table is read as it was meant, or its reader says why it may not have been."""

import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bsde_pipeline as bp
from bsde_pipeline.problem.equation import definition
from tests.support import problem

pytestmark = pytest.mark.filterwarnings("error::bsde_pipeline.errors.InputWarning")

CURVE = pd.DataFrame({"t": [0.25, 1.0, 2.0], "rate": [0.02, 0.03, 0.05]})
LONG = pd.DataFrame({"t": [0.25, 0.25, 2, 2], "moneyness": [0.8, 1.2] * 2, "vol": [0.3, 0.2, 0.25, 0.15]})
WIDE = LONG.pivot(index="t", columns="moneyness", values="vol")
BARE = WIDE.rename_axis(index=None, columns=None)
ONE, TWO = "f(t)", "f(t, S/100)"


@pytest.fixture
def read(tmp_path):
    """A problem whose drift calls the table f. Text is a file's."""

    def build(source, drift=ONE, **changes):
        if isinstance(source, str):
            (tmp_path / "f.csv").write_text(source)
            source = tmp_path / "f.csv"
        base = {"coordinates": ["S"], "domain": [80, 120], "horizon": 2, "terminal": 0}
        return problem(**base | changes, drift=drift, tables={"f": source})

    return build


def numbers(built):
    table = built.tables["f"]
    return [axis.tolist() for axis in table.axes], table.values.tolist()


def loaded(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


CURVES = {
    "frame": CURVE,
    "set_index": CURVE.set_index("t"),
    "series": CURVE.set_index("t").rate,
    "unnamed": pd.DataFrame(CURVE.to_numpy()),
    "sorted": CURVE.sort_values("rate", ascending=False),
    "selected": CURVE.set_axis([3, 7, 8]),
    "nullable": CURVE.convert_dtypes(),
    "index read back": loaded(CURVE.to_csv()),
    "index_col": loaded(CURVE.to_csv(index=False), index_col=0),
    "text": loaded("tenor,rate\n3M,2%\n1Y,3%\n2Y,5%"),
    "tenors across": loaded("3M,1Y,2Y\n0.02,0.03,0.05"),
    "tuple of tenors": (["3M", "12m", "2 years"], [0.02, 0.03, 0.05]),
    "nothing masked": (CURVE.t, np.ma.masked_invalid([0.02, 0.03, 0.05])),
    "file with index": CURVE.to_csv(),
    "file with two": loaded(CURVE.to_csv()).to_csv(),
    "file of a selection": CURVE.set_axis([3, 7, 8]).to_csv(),
    "file unnamed": pd.DataFrame(CURVE.to_numpy()).to_csv(),
    "file of a series": pd.Series(CURVE.rate.to_numpy(), CURVE.t.to_numpy()).to_csv(),
    "text beside": CURVE.assign(source="a desk", date=pd.Timestamp("2026-01-31"))[["date", "t", "rate", "source"]],
    "file with text beside": "date,years,rate,note\n2026-04-01,0.25,0.02,a\n2027-01-01,1,0.03,\n2028-01-01,2,0.05,b c",
    "file with units": ",t,rate\n,(years),\n0,0.25,0.02\n1,1,0.03\n2,2,0.05",
    "file of labelled rows": "tenor,3M,1Y,2Y\nrate,0.02,0.03,0.05",
    "file with index and notes": CURVE.assign(note="checked").to_csv(),
    "file of R": '"","t","rate"\n"1",0.25,0.02\n"2",1,0.03\n"3",2,0.05',
    "file of tenors": "Tenor;Rate (%)\n3 Mo;2,0%\n1Y;3%\n1Y12M;5%",
    "file of tenors across": "3M,1Y,2Y\n0.02,0.03,0.05",
    "a tenor names the curve": "t,3M\n0.25,0.02\n1,0.03\n2,0.05\nIndex,3M",
}
SURFACES = {
    "long": LONG,
    "two levels": LONG.set_index(["t", "moneyness"]),
    "stacked": WIDE.stack(),
    "pivot": LONG.pivot(index="t", columns="moneyness"),
    "unnamed": pd.DataFrame(LONG.to_numpy()),
    "index_col": loaded(BARE.to_csv(), index_col=0),
    "no index_col": loaded(BARE.to_csv()),
    "file with index": LONG.to_csv(),
    "file unnamed": pd.DataFrame(LONG.to_numpy()).to_csv(),
    "file unnamed, no index": pd.DataFrame(LONG.to_numpy()).to_csv(index=False),
    "matrix with index": WIDE.reset_index().to_csv(),
    "a tenor names the matrix": "3M,0.8,1.2\n-,-,-\n0.25,0.3,0.2\n2,0.25,0.15",
    "matrix of tenors": "T/K,80%,120%\n3M,0.3,0.2\n2Y,0.25,0.15",
}


@pytest.mark.parametrize("form", CURVES)
def test_a_curve_in_any_form(form, read):
    assert numbers(read(CURVES[form])) == ([[0.25, 1, 2]], [0.02, 0.03, 0.05])


@pytest.mark.parametrize("form", SURFACES)
def test_a_surface_in_any_form(form, read):
    assert numbers(read(SURFACES[form], TWO)) == ([[0.25, 2], [0.8, 1.2]], [[0.3, 0.2], [0.25, 0.15]])


@pytest.mark.parametrize("corner", ["", "strike"])
def test_tenors_head_a_matrix(corner, read):
    text = f"{corner},10D,2W,18M\n80,1,2,3\n120,4,5,6"
    for source in (text, loaded(text, index_col=0), loaded(text)):
        assert numbers(read(source, "f(S, t)")) == ([[80, 120], [10 / 365, 14 / 365, 1.5]], [[1, 2, 3], [4, 5, 6]])


def test_column_numbers_that_cannot_be_data_are_dropped(read):
    assert numbers(read("0,1\n0.0,0.02\n2.0,0.03")) == ([[0, 2]], [0.02, 0.03])


@pytest.mark.parametrize(
    ("source", "drift", "changes", "message"),
    [
        ("0,1\n0.5,0.02\n2,0.03", ONE, {}, "row 1: this row is read as data"),
        (pd.DataFrame(np.eye(2)).to_csv(), TWO, {}, "row 1: this row is read as knots"),
        (CURVE.rate, ONE, {}, "rows have pandas' default labels"),
        (CURVE[["rate"]], ONE, {}, "rows have pandas' default labels"),
        (BARE.reset_index(drop=True), TWO, {}, "rows have pandas' default labels"),
        (CURVE.rate.to_csv(), ONE, {}, "first column has no name"),
        ("zero,years\n0.02,1\n0.03,2", ONE, {}, "Move the value"),
        ("ZeroRate,TimeToMaturity\n0.02,1\n0.03,2", ONE, {}, "Move the value"),
        (CURVE[["rate", "t"]], ONE, {}, "Move the value"),
        ("level,w\n90,1\n100,2", "f(w)", {"coordinates": ["w"]}, "Move the value"),
        (LONG[["moneyness", "t", "vol"]].to_csv(index=False), TWO, {}, "headings or tenors suggest"),
        (WIDE.T.to_csv(), TWO, {"domain": None}, "headings or tenors suggest"),
        (WIDE.T, TWO, {}, "headings or tenors suggest"),
        (xr.DataArray(WIDE.T), TWO, {}, "headings or tenors suggest"),
        (",3M,2Y\n0.8,1,2\n1.2,3,4", TWO, {}, "headings or tenors suggest"),
        (
            "v,r,f\n0,0,1\n0,1,2\n1,0,3\n1,1,4",
            "f(r, v)",
            {"coordinates": ["r", "v"], "domain": [0, 1]},
            "headings or tenors suggest",
        ),
        (BARE.T.to_csv(), TWO, {}, "may be swapped"),
        (BARE.T.to_csv(), TWO, {"domain": [40, 200], "horizon": 1}, "may be swapped"),
        (BARE.T.to_csv(), "f(T - t, S/100)", {"domain": None}, "may be swapped"),
        ("days,rate\n1,0.02\n730,0.03", ONE, {}, r"says days.*f\(365\*t\)"),
        ("days,rate\n30,0.02\n730,0.03", "f(T - t)", {}, "says days"),
        ("Term (months),rate\n1,0.02\n24,0.03", ONE, {}, r"f\(12\*t\)"),
        (xr.DataArray([1, 2], {"t": ("t", [0, 52], {"units": "weeks"})}), ONE, {}, "says weeks"),
        (([1, 30, 730], [1, 2, 3]), ONE, {}, "If they are days"),
        ("3M,0.02\n2Y,0.03", ONE, {"horizon": 730}, r"f\(t/365\)"),
        ("moneyness,vol\n0.8,0.3\n1.2,0.2", "f(S)", {"domain": [0, 300]}, "Divide that by the spot"),
        ("3M,0.02\n2Y,0.03", "f(365*t)", {}, "they are in years"),
        ("days,rate\n0,0.02\n730,0.03", "f(t/365)", {}, "says days"),
        ("t,rate\n0,2%\n2,3%", "f(t)/100", {}, "by 100 again"),
        ("1M,0.3\n5M,0.2", "f(S)", {"domain": [0, 1e7]}, "are tenors"),
        ("t,rate\n0,0.3\n100,0.2", "f(S)", {}, "does not give it"),
        ("t,rate (%)\n0,2\n2,3", ONE, {}, r"in percent.*f\(\.\.\.\)/100"),
        ("t,rate\nyears,%\n0,2\n2,3", "f(t)*(S/100)**0.5 + 0.01*S", {}, "in percent"),
        ("Vols in %\n,0.8,1.2\n0,20,21\n2,22,23", TWO, {}, "in percent"),
        (CURVE.rename(columns={"rate": "spread_bps"}), "f(t)/100", {}, "in basis points"),
    ],
)
def test_a_table_that_may_mean_something_else_warns(source, drift, changes, message, read):
    with pytest.warns(bp.InputWarning, match=message) as caught:
        built = read(source, drift, **changes)
    assert len(caught) == 1
    assert numbers(bp.Problem(**definition(built))) == numbers(built)  # As from a store, with no second warning.


@pytest.mark.parametrize(
    ("source", "drift", "changes", "value"),
    [
        ("t,discount\n0,1\n2,0.9", ONE, {}, 0.95),
        ("0.0,1\n2,0.9", ONE, {}, 0.95),
        (pd.Series([1, 2, 3], [0, 1, 2]), ONE, {}, 2),
        (pd.Series([1, 2, 3]).rename_axis("t"), ONE, {}, 2),
        ("days,rate\n0,0\n730,2", "f(365*t)", {}, 1),
        ("days,rate\n0,0\n365,365", ONE, {"horizon": 90}, 1),
        ("years,rate\n0,0\n1,1\n30,2", ONE, {"horizon": 0.02}, 1),
        ("t,rate (%)\n0,2\n2,4", "-(1 - f(t))*S/100", {}, 2),
        ("t,spread (bp)\n0,2\n2,4", "1e-4*f(t)", {}, 3e-4),
        ("t,growth (1/day)\n0,2\n2,4", ONE, {}, 3),
        ("t,spot\n0,2\n2,4", ONE, {}, 3),
        ("T,k\n80,2\n120,4", "f(S)", {}, 3),
        ("Strike,80,120\n0,1,2\n2,3,4", "f(t, S)", {}, 2.5),
        (",0.5,1.5\n0,1,2\n10,1,2", TWO, {"domain": [20, 500]}, 1.5),
    ],
)
def test_a_table_that_is_right_gets_no_warning(source, drift, changes, value, read):
    assert read(source, drift, **changes).drift(1.0, np.array([100.0])) == pytest.approx(value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (([0, 1, 2], np.ma.masked_greater([1, 1e37, 2], 9)), r"gap at \(1\)"),
        ((np.ma.masked_equal([0, -999, 2], -999), [1, 2, 3]), "knot that is missing"),
        (CURVE.assign(rate=pd.array([1, None, 2], dtype="Int64")), r"gap at \(1\)"),
        (CURVE.assign(t=[0, None, 2]), "row 2: a knot is missing"),
        (CURVE.assign(t=pd.date_range("2026-01-01", periods=3)), "a date needs the problem's start"),
        (CURVE.assign(ask=1).set_index("t"), "Remove any other column"),
        (pd.DataFrame({"bid": [1, 2], "ask": [2, 3]}, [1, 5]), "Remove any other column"),
        (loaded("0.5,0.02\n1,0.03\n2,0.04"), "header=None"),
        (pd.DataFrame(), "empty"),
        ("date,bid,ask\n2026-01-31,1,2\n2026-02-28,2,3", "a date needs the problem's start"),
        (loaded("date,bid,ask\n2026-01-31,1,2\n2026-02-28,2,3"), "a date needs the problem's start"),
        ("t,rate,ask\n0,1,2\n1,2,3", "Remove any other column"),
        ("t,notional\n0,1M\n1,2M", "tenor such as 3M stands among the values"),
        ("tenor,rate\n1M,#N/A\n1Y,0.02\n2Y,0.03", "row 2, column 2"),
        ("tenor,rate\n12M,0.01\n1Y,0.02", "repeats the knot"),
        ("zero,years\n0.02,1\n0.02,2", "Move the value"),
    ],
)
def test_a_refusal_gives_the_true_cause(source, message, read):
    with pytest.raises(bp.InputError, match=message):
        read(source)


def test_tenors_with_no_column_of_knots_are_no_matrix(read):
    with pytest.raises(bp.InputError, match="with its 6 column"):
        read("1M,2M,3M,6M,1Y,2Y\n1,2,3,4,5,6\n2,3,4,5,6,7", "f(S, t)")


def test_no_warning_quotes_a_heading(read):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read("secret days,secret (%)\n1,2\n730,3")
    assert [("secret" in str(warning.message)) for warning in caught] == [False, False]


@pytest.mark.parametrize("space", ["domain = [0, 1]", "dimension = 20"])
def test_check_shows_how_each_table_was_read(space, bsde):
    Path("f.csv").write_text("Curve\n,tenor,ra\x1b[2Jte\n0,3M,2%\n1,2Y,3.5%\nSource: a desk")
    Path("p.toml").write_text(
        f'[problem]\n{space}\nhorizon = 1\ndiffusion = 1\ndriver = "-f(t)*y"\nterminal = 1\n[tables]\nf = "f.csv"'
    )
    code, out, _ = bsde("check", "p.toml")
    assert (code, out.splitlines()[-4:]) == (
        0,
        [
            "table          f takes 1 argument(s), and is read as a file of columns",
            "  argument 1   2 knot(s) from 0.25 to 2, headed 'tenor', tenors read as years",
            "  values       2 from 0.02 to 0.035, headed 'ra [2Jte', cells with % divided by 100",
            "  dropped      1 row(s) of text above, 1 row(s) of text below, a column of row numbers",
        ],
    )
