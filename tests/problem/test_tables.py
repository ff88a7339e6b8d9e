import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.special import ndtr

import bsde_pipeline as bp
from bsde_pipeline.problem.tables.sources import read_tables
from tests.support import problem, snapshot

TIMES, SPOTS, VOLS = [0, 0.5], [80, 100, 1200], [[0.25, 0.2, 0.023], [0.24, 0.21, -0.19]]
COLUMNS = "t,S,vol\n0,80,0.25\n0,100,0.2\n0,1200,0.023\n0.5,80,0.24\n0.5,100,0.21\n0.5,1200,-0.19\n"
MATRIX = ",80,100,1200\n0,0.25,0.2,0.023\n0.5,0.24,0.21,-0.19\n"
SAVED = {
    "clean": lambda text: text,
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: f"Volatilité à 3 mois\n{text}".replace("\n", "\r").encode("cp1252"),
    "german": lambda text: "\ufeffsep=;\n" + text.replace(",", ";").replace(".", ",").replace("1200", "1.200,00"),
    "quoted": lambda text: '"' + text.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "percent": lambda text: text.replace("0.023", "2.3 %").replace("-0.19", "(19%)").replace("1200", "$1'200"),
    "titled": lambda text: f"Surface, 2026\nSpot,100\n\n{text}\n,,\nSource: a desk\n",
    "indented": lambda text: "".join(f",{line},,\n\n" for line in text.splitlines()),
    "unsorted": lambda text: "\n".join([text.splitlines()[0], *text.splitlines()[:0:-1]]),
    "spaces": lambda text: "corner" * text.startswith(",") + text.replace(",", "   "),
}
FILE = """
[problem]
domain = [90, 110]
horizon = 1
drift = "rate(t)*x"
diffusion = "0.2*x"
driver = "-rate(t)*y"
terminal = "max(x - 100, 0)"
[tables]
rate = "{}"
"""


def table_in(folder, content):
    (folder / "vol.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tables({"vol": folder / "vol.csv"})["vol"]


@pytest.mark.parametrize("text", [COLUMNS, MATRIX], ids=["columns", "matrix"])
@pytest.mark.parametrize("saved", SAVED)
def test_files_as_spreadsheets_save_them_give_the_same_bits(saved, text, tmp_path):
    table = table_in(tmp_path, SAVED[saved](text))
    assert ([each.tolist() for each in table.axes], table.values.tolist()) == ([TIMES, SPOTS], VOLS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COLUMNS.replace("0.2\n", "\n"), "row 3, column 3: there is a gap. Fill"),
        (COLUMNS.replace("0.25", "#N/A"), "row 2, column 3: this is not a finite number"),
        (COLUMNS.replace("0.21", "1e999"), "row 6, column 3: this is not a finite number"),
        (COLUMNS.replace("0.5,100,0.21\n", ""), "no row has argument 1 as in row 5 and argument 2 as in row 3"),
        (COLUMNS + "0,100,0.3\n", "row 8: this repeats the knot of row 3"),
        (COLUMNS.replace("0.21", "0,21"), "row 6, column 4: .*decimals with a point"),
        (COLUMNS.replace("1200", '"1,200"'), "row 4, column 2: this number is ambiguous"),
        (MATRIX.replace("\n0,", "\n,"), "row 2, column 1: there is a gap"),
        (MATRIX.replace("100", "80"), "row 1: a knot is repeated, in columns 2 and 3"),
        (MATRIX.replace("100", "ATM"), "row 1, column 3: this is not a finite number"),
        ("0" + MATRIX, "leave the corner cell empty"),
        ("t;u\n0;1.250\n1;2.500\n", "row 2, column 2: this number is ambiguous.*add a zero"),
        ("t,r\nO/N,0.01\n1,0.02\n2,0.03\n", "row 2, column 1: this is not a finite number"),
        ("t,r\n0;0.01\n1,0.02\n2,0.03\n", "row 2, column 1"),
        ('t,r\n0,0.01\n1,0.02\n"x\n3,0.03\n', "row 5, column 1"),
        ("t,r\n2026-01-31,0.01\n", "a date needs the problem's start"),
        ("", "no row holds only numbers"),
        (b"PK\3\4", "workbook"),
        ("1,1\n" * 101_000, "may hold 100,000 values"),
        ("1," * 600_000, "may hold 100,000 values"),
    ],
    ids=lambda each: repr(each)[-25:],
)
def test_a_faulty_file_is_refused_with_its_row_and_the_mend(text, message, tmp_path):
    with pytest.raises(bp.InputError, match=rf"^tables\.vol: .*vol\.csv.*{message}"):
        table_in(tmp_path, text)


@pytest.mark.parametrize(("first", "value"), [("1.2500", 2.5), ("1.250,0", 2500), ("0.5", 2.5)])
def test_one_clear_number_settles_the_others(first, value, tmp_path):
    assert table_in(tmp_path, f"t;u\n0;{first}\n1;2.500\n").values[1] == value


@given(st.text('0123456789.,;\t\n "-%eS#', max_size=40))
def test_any_text_is_a_table_or_is_refused_without_being_quoted(tmp_path_factory, text):
    try:
        assert np.isfinite(table_in(tmp_path_factory.getbasetemp(), text.replace("S", "secret")).values).all()
    except bp.InputError as error:
        assert "secret" not in str(error)


@settings(max_examples=25)
@given(st.lists(st.integers(2, 6), min_size=1, max_size=4), st.integers(0, 99))
def test_interpolation_is_multilinear_and_flat_beyond_the_ends(shape, seed):
    rng = np.random.default_rng(seed)
    axes, values, x = [np.cumsum(rng.random(size)) for size in shape], rng.random(shape), rng.uniform(-1, 4, (4, 600))
    call = f"f({', '.join(f'x[{axis}]' for axis in range(len(shape)))})"
    terminal = problem(dimension=4, domain=None, terminal=call, tables={"f": (*axes, values)}).terminal
    inside = [np.clip(row, axis[0], axis[-1]) for row, axis in zip(x, axes, strict=False)]
    expected = RegularGridInterpolator(axes, values)(np.transpose(inside))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(terminal))(0, x), expected, atol=1e-12)
    assert np.isnan(terminal(0, np.full(4, np.nan)))


def test_arrays_of_every_kind_are_tables_and_apply_to_each_coordinate():
    array = xr.DataArray(VOLS, {"t": TIMES, "S": SPOTS}).sortby("S", ascending=False)
    for source in (array, array.to_pandas(), (TIMES, SPOTS, VOLS), ([0.25], [80, 100], [[0.245, 0.205]])):
        plane = problem(dimension=2, domain=[90, 110], diffusion="vol(t, x)", terminal=0, tables={"vol": source})
        np.testing.assert_allclose(plane.replace(horizon=2).diffusion(0.25, np.array([90.0, 0])), [0.225, 0.245])


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("interp(x, [0, 1, 3], [1, 2, 0])", [1, 1, 1.5, 1, 0]),
        ("interp(x, [0, 1, 3], [t, 2, 0])", [1, 1, 1.5, 1, 0]),
        ("heaviside(x) + heaviside(x - 2, 1)", [0, 0.5, 1, 2, 2]),
        ("interp*heaviside + 0*x", [6] * 5),
    ],
)
def test_interp_and_heaviside(formula, values):
    terminal = problem(terminal=formula, parameters={"interp": 2, "heaviside": 3}).terminal
    np.testing.assert_allclose(terminal(1.0, np.array([[-1, 0, 0.5, 2, 9]])), values)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": "interp(t, [0, 1], [1, 2, 3])"}, "as many values as knots"),
        ({"drift": "interp(t, [1, 1], [1, 2])"}, "constants that increase"),
        ({"drift": "r(t, x)", "tables": {"r": ([0, 1], [1, 2])}}, "takes 1 argument"),
        ({"drift": "r", "tables": {"r": ([0, 1], [1, 2])}}, r"is a table.*r\(t\)"),
        ({"tables": {"exp": ([0, 1], [1, 2])}}, "Choose another"),
        ({"tables": {"r": ([0, 1], [1, np.nan])}}, r"gap at \(1\)"),
        ({"tables": {"r": ([1, 1], [1, 2])}}, "stands twice"),
        ({"tables": {"r": xr.DataArray([1, 2])}}, "has no knots"),
        ({"tables": dict.fromkeys("ab", (np.arange(60_000),) * 2)}, "tables.b: this is too large"),
    ],
)
def test_bad_tables_and_calls(changes, message):
    with pytest.raises(bp.InputError, match=message):
        problem(**changes)


def test_swapped_arguments_warn():
    with pytest.warns(bp.InputWarning, match="all lie outside") as caught:
        problem(domain=[90, 110], diffusion="vol(x, t)", tables={"vol": (TIMES, SPOTS, VOLS)})
    assert len(caught) == 2


@pytest.mark.parametrize("headings", ["VOL,days", "quote,Maturity"])
def test_a_value_that_seems_not_to_stand_last_warns(headings, tmp_path):
    with pytest.warns(bp.InputWarning, match="Move the value to the last column"):
        table_in(tmp_path, f"{headings}\n0.2,1\n0.3,2\n")


def test_knots_are_known_by_variable():
    plane = problem(
        dimension=2,
        diffusion="vol(T - t, x/[100, 200])",
        driver="interp(y, [-1, 2], [0, 1]) + heaviside(t - 0.7) + interp(t*y, [5, 6], [0, 1])",
        terminal="heaviside(log(x[1]/3))",
        tables={"vol": ([0, 0.4], [0, 0.01], [[1, 2], [3, 4]])},
    )
    found = {name: each.round(12).tolist() for name, each in plane.knots.items()}
    assert found == {"t": [0.6, 0.7, 1], "x0": [0, 1], "x1": [0, 2, 3], "y": [-1, 2]}
    assert list(plane.terminal.knots) == ["x1"]


def test_a_store_holds_its_tables_and_refuses_a_changed_one(bsde):
    Path("desk/data").mkdir(parents=True)
    curve, file = Path("desk/data/curve.csv"), Path("desk/call.toml")
    file.write_text(FILE.format("data/curve.csv") + "[solver]\ntolerance = 1e-2")
    curve.write_text("t,rate\n0,0.01\n0.5,0.05\n")
    assert bsde("solve", file, "--store", "out")[0] == 0
    before = snapshot(Path("out"))
    curve.write_text("t;rate\n0,5;5%\n0;1%\n")
    assert "holds this run's result already" in bsde("solve", file, "--store", "out")[2]
    curve.write_text("t,rate\n0,0.01\n0.5,0.051\n")
    code, _, err = bsde("solve", file, "--store", "out")
    assert (code, "tables.rate" in err, snapshot(Path("out"))) == (2, True, before)
    curve.unlink()
    ds, mean_rate = bp.open_solution("out"), 0.04
    call = 100 * (ndtr(mean_rate / 0.2 + 0.1) - np.exp(-mean_rate) * ndtr(mean_rate / 0.2 - 0.1))
    assert bp.evaluate(ds, 0, 100) == pytest.approx(call, abs=1e-2)
    assert bp.simulate(ds, 100, paths=3).Y[0, 0] == pytest.approx(call, abs=1e-2)


@pytest.mark.parametrize("name", ["../private.csv", "ABSOLUTE/private.csv", "link.csv", ".private.csv", "pipe"])
def test_a_strangers_file_reads_nothing_outside_its_folder(name, bsde, tmp_path):
    Path("inbox").mkdir()
    for private in ("private.csv", "inbox/.private.csv"):
        Path(private).write_text("0,0.0731\n1,0.0731\n")
    Path("inbox/link.csv").symlink_to("../private.csv")
    os.mkfifo("inbox/pipe")
    Path("inbox/p.toml").write_text(FILE.format(name.replace("ABSOLUTE", str(tmp_path))))
    code, _, err = bsde("solve", "inbox/p.toml", "--store", "out")
    assert (code, Path("out").exists()) == (2, False)
    assert ("not a plain file" if name == "pipe" else "--set tables.rate=PATH") in err
    assert bp.load("inbox/p.toml", ["tables.rate=../private.csv"])[0].tables["rate"].values[0] == 0.0731
