import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bsde_pipeline as bp
from tests.support import problem

T, X, Y = np.array([0.1, 0.4, 0.9]), np.array([[0.3, -1.2, 2.0], [1.5, 0.7, -0.4]]), np.array([0.5, -2.0, 1.25])


def driver(formula, **parameters):
    return problem(dimension=2, terminal=0, driver=formula, parameters=parameters).driver


def value(formula, **parameters):
    with np.errstate(all="ignore"):
        return driver(formula, **parameters)(T, X, Y) + np.zeros(3)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-y^2", -(Y**2)),
        ("2^3^2", 512),
        ("2*y^2 + 1", 2 * Y**2 + 1),
        ("2**-t*3", 2**-T * 3),
        ("y/2/4 - 1 - 2", Y / 8 - 3),
        ("ln(t) + np.exp(t) + math.sqrt(t)", np.log(T) + np.exp(T) + np.sqrt(T)),
        ("−2 × π·y²", -2 * np.pi * Y**2),
        ("max(x) + min(x[0], y)", X.max(0) + np.minimum(X[0], Y)),
        ("sum(x) * prod(x) / mean(x^2)", X.sum(0) * X.prod(0) / (X**2).mean(0)),
        ("x[d-1] + x[-2] + T", X[1] + X[0] + 1),
        ("(y > 0) + (y > 1) - (t ≤ 0.4)", [0, -1, 2]),
        ("0 < y < 1", [1, 0, 0]),
        ("(y < 0) or t > 0.5 and y > 0", [0, 1, 1]),
        ("where(y > 0, sqrt(y), clip(y, -1, 1))", [np.sqrt(0.5), -1, np.sqrt(1.25)]),
        ("[1, 2] @ ([[0, 1], [3, y]] @ x)", X[1] + 2 * (3 * X[0] + Y * X[1])),
        ("normcdf(0) + EXP(0*Y)", 1.5),
    ],
)
def test_meaning(formula, expected):
    np.testing.assert_allclose(value(formula), expected, rtol=1e-14)


def test_parameters_may_be_lists_formulas_and_keywords_in_any_order():
    found = value("lambda*sum(w*x) + K - k", w=[1, "lambda"], K=3, k=1, **{"lambda": "2*t"})
    np.testing.assert_allclose(found, 2 * T * (X[0] + 2 * T * X[1]) + 2)


def test_a_formula_survives_pickling():
    formula = driver("where(y > 0, erf(y), sum(x))")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(formula))(T, X, Y), formula(T, X, Y))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("0,5*y", ["decimal comma", "0.5", "column 2"]),
        ("2y", ["2*y", "column 2"]),
        ("y(1 - y)", ["y*(...)"]),
        ("x[d]", ["x[d-1]", "column 2"]),
        ("x[y]", ["constant whole number"]),
        ("x*y", ["vector of 2", "x[0]"]),
        ("sinn(y)", ["'sin'"]),
        ("rat*y", ["'rate'"]),
        ("x1", ["x[0]"]),
        ("z", ["vector of 2", "x[0]"]),
        ("max(y, 0,5)", ["decimal comma"]),
        ("y if y > 0 else 0", ["where("]),
        ("(y + 1", ["Add ')'"]),
        ("", ["found the end"]),
        ("sum([1, 2, 3]*x)", ["vector of 2", "vector of 3"]),
        ("9**9**9**9", ["too large"]),
        ("__import__('os').system('true')", ["not allowed"]),
        ("y.__class__", ["not allowed"]),
        ("(" * 500 + "y" + ")" * 500, ["limit is 100"]),
        ("-" * 500 + "y", ["limit is 100"]),
        ("y+" * 20_000 + "y", ["limit is 20,000"]),
    ],
)
def test_refusals_name_the_field_and_the_mend(formula, words):
    with pytest.raises(bp.InputError, match=r"^driver") as caught:
        driver(formula, rate=1)
    assert [word for word in words if word not in str(caught.value)] == []


def test_parameters_in_a_circle_are_named():
    with pytest.raises(bp.InputError, match="a -> b -> a"):
        driver("a", a="b + 1", b="2*a")


def test_expansion_is_limited():
    doubling = {f"a{k + 1}": f"a{k}*a{k}" for k in range(40)}
    with pytest.raises(bp.InputError, match="1,000,000 operations"):
        driver("a40", a0="y", **doubling)


def test_a_long_sum_is_not_too_deep():
    np.testing.assert_allclose(value("+".join(["y"] * 3000)), 3000 * Y)


# Each of these is valid both as a formula and as Python, whose parser is the judge.
_ATOMS = st.sampled_from(["t", "y", "x[0]", "x[1]", "(2 + 0*t)", "(0.5 + 0*t)", "np.sum(x)"])
_FORMULAS = st.recursive(
    _ATOMS,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map(" ".join),
        st.builds("-{}".format, inner),
        st.builds("({})".format, inner),
        st.builds("np.{}({})".format, st.sampled_from(["sin", "tanh", "abs", "exp", "sqrt"]), inner),
        st.builds("np.maximum({}, {})".format, inner, inner),
        st.builds("np.where({} < {}, {}, {})".format, inner, inner, inner, inner),
    ),
    max_leaves=12,
)


@given(_FORMULAS)
def test_agrees_with_numpy(formula):
    with np.errstate(all="ignore"):
        expected = eval(formula.replace("np.sum(x)", "x.sum(0)"), {"np": np, "t": T, "x": X, "y": Y})
    np.testing.assert_allclose(value(formula), expected, rtol=1e-12)
    np.testing.assert_array_equal(value(formula.replace("**", "^")), value(formula))


_PIECES = st.sampled_from([*"xytdTe()[],+-*/^<=@&.²π 019", "max", "sum", "where", "**", "1e308", "np."])


@given(st.one_of(st.text(), st.lists(_PIECES, max_size=12).map("".join)))
def test_any_text_parses_or_is_refused_by_name(text):
    try:
        assert value(text).shape == (3,)
    except bp.InputError as error:
        assert str(error).startswith("driver")
