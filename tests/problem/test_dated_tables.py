"""Tables with dates for knots, and each kind of interpolation."""

import json

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import xarray as xr
from scipy.interpolate import CubicSpline

import bsde_pipeline as bp
from bsde_pipeline.problem import definition
from tests.support import problem

DATES, YEARS, RATES = (
    pd.to_datetime(["2026-03-04", "2026-07-31", "2027-01-02"]),
    np.array([32, 181, 336]) / 365,
    [2, 3, 5],
)
ROWS = "{},2\n{},3\n{},5"
CURVES = {
    **{
        form: "date,rate\n" + ROWS.format(*(f'"{text}"' for text in DATES.strftime(form)))
        for form in ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y")
    },
    "no heading": ROWS.format(*DATES.date),
    "mixed": ROWS.format("2026-03-04", "6M", repr(336 / 365)),
    "titled": "As of;30.01.2026\n\nDatum;Satz\n02.01.2027;5,0\n04.03.2026;2,0\n31.07.2026;3,0\nQuelle: Bank",
    "across": "2026-03-04,2026-07-31,2027-01-02\n2,3,5",
    "notes beside": "date,rate,source\n2026-03-04,2,a\n2026-07-31,3,b\n2027-01-02,5,c",
    "dates as notes": "as of,tenor,rate\n2026-01-30,32D,2\n2026-01-30,6M,3\n2026-01-30,48W,5",
    "series": pd.Series(RATES, DATES),
    "zoned": pd.Series(RATES, DATES.tz_localize("Europe/London")),
    "frame": pd.DataFrame({"date": DATES, "rate": RATES, "source": "a desk"}),
    "frame of text": pd.DataFrame({"date": DATES.strftime("%d/%m/%Y"), "rate": RATES}),
    "saved frame": pd.DataFrame({"date": DATES, "rate": RATES}).to_csv(),
    "xarray": xr.DataArray(RATES, {"date": DATES}),
    "tuple": (list(DATES.date), RATES),
    "numpy": (DATES.to_numpy().astype("M8[D]"), RATES),
    "durations": (DATES - pd.Timestamp("2026-01-31"), RATES),
}


@pytest.fixture
def read(tmp_path):
    def read(source, call="curve(t)", interpolation=None, **changes):
        if isinstance(source, str):
            (path := tmp_path / "curve.csv").write_text(source)
            source = path
        table = {"file": source, "interpolation": interpolation} if interpolation else source
        return problem(**{"start": "2026-01-31", "driver": call, "tables": {"curve": table}} | changes)

    return read


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_is_read_in_every_form(name, read):
    table = read(CURVES[name]).tables["curve"]
    assert (table.axes[0].tolist(), table.values.tolist()) == (YEARS.tolist(), RATES)


@pytest.mark.slow
def test_a_surface_may_have_dates_on_either_side(read):
    frame = pd.DataFrame([[1, 2, 3], [4, 5, 6]], [-1, 1], DATES)
    for source, call in [(frame, "curve(x, t)"), (frame.T, "curve(t, x)")]:
        for given in (source, source.to_csv()):
            assert read(given, call).driver(YEARS, np.ones((1, 3))) == pytest.approx([4, 5, 6])


def test_a_heading_settles_day_and_month(read):
    for form, days in (("dd/mm/yyyy", [62, 125]), ("MM/DD/YYYY", [32, 95])):
        table = read(f"date ({form}),rate\n03/04/2026,1\n05/06/2026,2").tables["curve"]
        assert 365 * table.axes[0] == pytest.approx(days)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("date,rate\n03/04/2026,1\n05/06/2026,2", {}, "row 2, column 1: this date is ambiguous"),
        ("date,rate\n13/04/2026,1\n05/16/2026,2", {}, "day first, and others the month"),
        ("date,rate\n2026-01-30,1\n2026-06-30,2", {}, "row 2, column 1: this date is before the start"),
        ("date,rate\n2026-02-30,1\n2026-06-30,2", {}, "no such date"),
        ("date,rate\n46085,1\n46234,2", {}, "count of days"),
        ("expiry,-1,1\n46085,1,2\n46234,2,3", {"call": "curve(t, x)"}, "count of days"),
        ("rate,date\n1,2026-03-31\n2,2026-06-30", {}, "stands among the values"),
        ("date,rate\n1Y,1\n2027-01-31,2", {}, "repeats the knot"),
        (pd.Series([1, 2], pd.to_datetime(["2026-03-04", None])), {}, "real numbers"),
        (CURVES["series"], {"start": None}, "needs the problem's start"),
        (CURVES["series"], {"interpolation": "spline"}, "Did you mean 'cubic'"),
        (CURVES["series"], {"interpolation": ["step", "step"]}, "one for each of the table's 1"),
        (CURVES["series"] - 2, {"interpolation": "log-linear"}, "needs positive values"),
        ({"path": "curve.csv"}, {}, "Did you mean 'file'"),
    ],
)
def test_a_refusal_names_its_cause(source, options, message, read):
    with pytest.raises(bp.InputError, match=message):
        read(source, **options)


def test_knots_follow_a_new_start_and_day_count(read):
    first = read("t,rate\n0,1\n1M,2\n2026-03-10,3", interpolation="step", horizon=0.1)
    moved = first.replace(start="2026-03-01", day_count="ACT/360").tables["curve"]
    assert (360 * moved.axes[0]).tolist() == pytest.approx([0, 9, 31])
    assert (moved.values.tolist(), moved.interpolation) == ([1, 3, 2], ("step",))
    assert read("t,rate\n1M,2\n1Y,3", start=None).tables["curve"].axes[0].tolist() == [1 / 12, 1]


KNOTS, VALUES = [0.1, 0.25, 0.3, 0.6, 0.9], [0.9, 1.2, 1.1, 0.7, 0.8]


@pytest.mark.parametrize(
    ("kind", "truth"),
    [
        ("step", ql.ForwardFlatInterpolation),
        ("linear", ql.LinearInterpolation),
        ("log-linear", ql.LogLinearInterpolation),
        ("cubic", ql.CubicNaturalSpline),
    ],
)
def test_interpolation_is_quantlibs_and_survives_a_store(kind, truth, read):
    t, curve = np.union1d(np.linspace(0, 1, 38), KNOTS), truth(KNOTS, VALUES)
    written = read((KNOTS, VALUES), interpolation=kind)
    stored = bp.Problem(**json.loads(json.dumps(definition(written))))
    for found in (written, stored):
        assert found.driver(t, 0 * t[None]) == pytest.approx([curve(one) for one in t.clip(0.1, 0.9)], abs=1e-14)
    assert stored.driver.digest == written.driver.digest
    assert (written.driver.digest == read((KNOTS, VALUES)).driver.digest) == (kind == "linear")


def test_each_argument_has_its_kind(read):
    rng, places = np.random.default_rng(1), np.array([-1, -0.2, 0.1, 1])
    values, t, x = rng.normal(size=(5, 4)), rng.uniform(0.1, 0.9, 20), rng.uniform(-1, 1, 20)
    across = CubicSpline(places, values, axis=1, bc_type="natural")(x)
    truths = {
        ("cubic", "cubic"): np.diag(CubicSpline(KNOTS, across, bc_type="natural")(t)),
        ("step", "cubic"): across[np.searchsorted(KNOTS, t) - 1, np.arange(20)],
    }
    for kinds, truth in truths.items():
        assert read((KNOTS, places, values), "curve(t, x)", kinds).driver(t, x[None]) == pytest.approx(truth)


def test_a_spline_that_turns_negative_gets_a_warning(read):
    with pytest.warns(bp.InputWarning, match="spline between them falls to -"):
        read((KNOTS, [0.01, 0.01, 1, 0.01, 0.01]), interpolation="cubic")


def test_overrides_keep_the_other_key_and_the_folder_stays_closed(tmp_path):
    (folder := tmp_path / "trade").mkdir()
    (folder / "curve.csv").write_text("0.0,1\n1,2")
    (tmp_path / "other.csv").write_text("0.0,3\n1,4")
    text = '[problem]\nhorizon = 1\ndiffusion = 1\nterminal = 1\ndriver = "R(t)"\n[tables]\nR = {}'

    def value(source, *overrides):
        (folder / "p.toml").write_text(text.format(source))
        return bp.load(folder / "p.toml", overrides)[0].driver(0.5, np.zeros((1, 1)))

    assert value('"curve.csv"', "tables.R.interpolation=step") == 1
    for key in ("tables.R", "tables.R.file"):
        assert value('{ File = "curve.csv", interpolation = "step" }', f"{key}=../other.csv") == 3
    with pytest.raises(bp.InputError, match="outside the problem file's folder"):
        value('{ file = "../other.csv" }', "tables.R.interpolation=step")
