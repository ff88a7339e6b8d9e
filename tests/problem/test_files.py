import pytest

import bsde_pipeline as bp

CLEAN = """# Café
[problem]
domain = [-1, "pi/2"]
horizon = 2
drift = -0.5
diffusion = "vol*x"
driver = "-2*y**2"
terminal = "log(3 + x)"

[parameters]
vol = 0.25

[solver]
steps = 12
method = "B"
grid.interpolation = "cubic"
"""


def meaning(path, *overrides):
    problem, settings = bp.load(path, overrides)
    formulas = [getattr(problem, name).digest for name in ("drift", "diffusion", "driver", "terminal")]
    return problem.domain.tolist(), problem.horizon, formulas, settings


def saved(folder, data):
    path = folder / "problem.toml"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("vol*x", "vol×x").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n  ").replace(" = ", "\u00a0=  ").replace('"B"', '" B "'),
        CLEAN.replace("[problem]", "[ Problem ]").replace("horizon", "HORIZON").replace("vol =", "VOL ="),
        CLEAN.replace('"B"', '"b"').replace("grid.", "Grid.").replace("cubic", "Cubic"),
        CLEAN.replace("= 2", '= "2"').replace("12", '"12"').replace("0.25", "'0.25'"),
        CLEAN.replace("**", "^").replace("log", "ln").replace("pi/", "π/").replace("-", "−"),
        CLEAN.replace('"vol*x"', "“vol*x”").replace("log", "np.log"),
        CLEAN.replace("vol", "lambda"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_files_as_people_save_them(data, tmp_path):
    assert meaning(saved(tmp_path, data)) == meaning(saved(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.replace("0.25", "0,25"), r"(?s)line 11.*vol = 0,25.*with a point"),
        (CLEAN.replace("0.25", '"0,25"'), "parameters.vol: A decimal comma"),
        (CLEAN.replace('"vol*x"', "vol*x"), "in quotes"),
        (CLEAN.replace("[solver]", "[solvr]"), "Did you mean 'solver'"),
        (CLEAN.replace("[problem]", ""), "under one of these headings"),
        (CLEAN.replace("drift", "Horizon"), "problem.horizon: .* twice"),
        ("", r"no \[problem\]"),
        (b"\xff\xfe\x00\xd8\x00", "not a text file"),
        (CLEAN + "#" * 1_000_000, "too large"),
        (CLEAN + "a = " + "[" * 5000 + "]" * 5000, "nested too deep"),
        (CLEAN + "a." * 100_000 + "a = 1", "nested too deep"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_unclear_files_are_refused_with_the_mend(data, message, tmp_path):
    with pytest.raises(bp.InputError, match=message):
        bp.load(saved(tmp_path, data))


def test_overrides_take_any_key_and_need_no_quotes(tmp_path):
    edited = CLEAN.replace('"B"', '"picard"').replace("0.25", "0.5").replace("-2*y**2", "max(y, 0)")
    edited = edited.replace('[-1, "pi/2"]', '[0, "pi"]')
    overrides = "solver.method=picard", "parameters.vol = 0.5", "problem.driver=max(y, 0)", "problem.domain=[0, pi]"
    assert meaning(saved(tmp_path, CLEAN), *overrides) == meaning(saved(tmp_path, edited))


@pytest.mark.parametrize(
    ("override", "message"),
    [("steps=3", "solver.steps=20"), ("parameters.voll=1", "Did you mean 'vol'"), ("solver.steps.a=1", "no keys")],
)
def test_bad_overrides(override, message, tmp_path):
    with pytest.raises(bp.InputError, match=message):
        bp.load(saved(tmp_path, CLEAN), [override])
