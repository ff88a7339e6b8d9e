"""A time that is written in two ways is one time, and every command agrees on what happens at it."""

import datetime
from fractions import Fraction

import numpy as np
import pytest

import bsde_pipeline as bp
from tests.support import assert_meets, problem


def coupons(every, value, **changes):
    return problem(horizon=2, driver=0, terminal=0, events=[{"every": every, "value": value}], **changes)


@pytest.mark.parametrize(
    ("every", "value", "total"),
    [
        ("1/12", "y + (t >= 5/12)", 20),
        (0.1, "y + (t <= 0.7)", 7),
        (0.1, "y + (t == 0.1 + 0.2)", 1),
        (0.1, "y + (T - t < 0.3)", 3),
        (0.1, "y + heaviside(t - 3*0.1, 0)", 17),
        (0.1, "y + (mod(t, 0.3) == 0)", 6),
        (0.1, "y + floor(t/0.1) - ceil(10*t) + 1", 20),
        ("1/12", lambda t, x, y: y + (t >= 5 / 12), 20),
    ],
)
@pytest.mark.parametrize("forward", [False, True])
def test_comparisons_with_t_hold_however_it_was_rounded(every, value, total, forward):
    equation = coupons(every, value).replace(initial=0) if forward else coupons(every, value)
    ds = bp.solve(equation, bp.Settings(stepper="implicit", steps=24, grid={"points": 9}))
    assert bp.evaluate(ds, equation.frame.answer_time, 0) == pytest.approx(total)


@pytest.mark.parametrize("every", [0.16667, 0.083, 0.3333])
def test_a_rounded_period_gets_a_warning(every):
    with pytest.warns(bp.InputWarning, match=r"events\[0\]\.every: .* rounded fraction"):
        coupons(every, "y + 1")


@pytest.mark.parametrize(
    "obstacle",
    [
        "where(t == 0.7, 5, -1)",
        "5*(t >= 1/3)*(t <= 1/3) - 1",
        "where(mod(t, 0.25) == 0, 1 - x, -1)",
        "where(abs(t - 0.123456) < 1e-9, 5, -1)",
        lambda t, x: np.where(np.isclose(t, 0.7), 5, -1),
    ],
)
def test_an_obstacle_that_binds_for_an_instant_is_refused(obstacle):
    with pytest.raises(bp.InputError, match=r"obstacle: .* instant .* \[\[problem.events\]\]"):
        problem(obstacle=obstacle)


def test_one_that_binds_for_an_hour_is_honoured():
    brief = problem(driver="-0.1*y", terminal=1, obstacle="where(abs(t - 0.7) < 5e-5, 5, 0)")
    assert_meets(brief, 1e-4, lambda x: 5 * np.exp(-0.1 * 0.69995) + 0 * x[0], doubt=1e-8)


def test_a_driver_that_pays_for_an_instant_gets_a_warning():
    with pytest.warns(bp.InputWarning, match="driver: .* instant"):
        problem(driver="-y + 3*(t == 0.5)")


@pytest.mark.parametrize("date", ["12/31/2027", "31/12/27", "2027-12-31", "31.12.2027", datetime.date(2027, 12, 31)])
def test_a_calendar_date_needs_a_start(date):
    with pytest.raises(bp.InputError, match=r"problem's start|a problem with a start"):
        problem(horizon=3000, events=[{"times": [date], "value": "y + 1"}])


@pytest.mark.parametrize("driver", ["y*(1 - mean(y))", "-sum(y^2)"])
def test_a_mean_of_the_solution_gets_a_warning(driver):
    with pytest.warns(bp.InputWarning, match="not over space"):
        problem(driver=driver)


def test_a_call_on_a_coupon_date():
    note = problem(
        horizon=2,
        driver=0,
        terminal=105,
        upper_obstacle="where(t >= 1, 100, 1e6)",
        events=[{"times": [1], "value": "y + 4"}],
    )
    ds = assert_meets(note, 1e-3, lambda x: 104 + 0 * x[0], doubt=1e-9)
    assert bp.evaluate(ds, [1, 3 * (1 / 3) + 2e-16, 1.01], 0) == pytest.approx([104, 104, 100])


class Contract:
    """Random events, obstacles and a barrier on a state that only events move. Its value follows by exact recursion."""

    def __init__(self, rng):
        self.rng, self.events = rng, []
        for twelfths in sorted(rng.choice([3, 5, 5, 7, 7, 12], 3)):
            move, kind, amount = rng.choice([0, 0, -2, 3]), rng.choice(["+", "-", "max", "min"]), rng.integers(1, 9)
            self.events.append((Fraction(int(twelfths), 12), int(move), kind, int(amount)))
        self.floor, self.cap = [
            (Fraction(int(rng.choice([5, 7])), 12), rng.choice(["<", "<=", ">", ">="])) for _ in "ab"
        ]
        self.barrier = bool(rng.integers(2))

    def written(self, time):
        twelfths = int(12 * time)
        return self.rng.choice([f"{twelfths}/12", f"{twelfths}*(1/12)", f"1 - {12 - twelfths}/12", repr(float(time))])

    def problem(self):
        events = [
            {"times": [self.written(time)], "value": f"y {kind} {amount}" if kind in "+-" else f"{kind}(y, {amount})"}
            | ({"state": f"x + {move}"} if move else {})
            for time, move, kind, amount in self.events
        ]
        return bp.Problem(
            domain=[3, 5],
            horizon=1,
            diffusion=0.02,
            driver=0,
            terminal="x",
            events=events,
            obstacle=f"where(t {self.floor[1]} {self.written(self.floor[0])}, 2.5, -99)",
            upper_obstacle=f"where(t {self.cap[1]} {self.written(self.cap[0])}, 6.5, 99)",
            boundary={"x_low": {"value": 1}} if self.barrier else None,
        )

    def constrained(self, t, x, y):
        y = 1 if self.barrier and x <= 3 else y
        floor, cap = ((t < time) == (sign[0] == "<") for time, sign in (self.floor, self.cap))
        return min(max(y, 2.5 if floor else -99), 6.5 if cap else 99)

    def value(self, t, x):
        """Just before the date t."""
        instant, states = Fraction(1, 1000), [x]
        own = [event for event in self.events if event[0] == t]
        for _, move, *_ in own:
            states.append(states[-1] + move)
        y = states[-1] if t == 1 else self.value(t + Fraction(1, 12), states[-1])
        y = self.constrained(t + instant, states[-1], y)
        for (*_, kind, amount), state in zip(own[::-1], states[-2::-1], strict=True):
            paid = {"+": y + amount, "-": y - amount, "max": max(y, amount), "min": min(y, amount)}[kind]
            y = self.constrained(t - instant, state, paid)
        return y if own else self.constrained(t - instant, x, y)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))])
def test_every_command_agrees_on_a_random_contract(seed):
    contract, start = Contract(np.random.default_rng(seed)), 4.2
    equation, first = contract.problem(), contract.events[0][0]
    truth, then = contract.value(Fraction(0), start), contract.value(first, start)
    ds = bp.solve(equation, bp.Settings(tolerance=0.05))  # A cross-check that disagreed would warn.
    assert bp.evaluate(ds, 0, start) == pytest.approx(truth, abs=0.05)
    assert bp.evaluate(ds, int(12 * first) * (1 / 12), start) == pytest.approx(then, abs=0.05)
    assert bp.estimate(equation, start, settings=bp.Settings(tolerance=0.05)).u.item() == pytest.approx(truth, abs=0.05)
    paths = bp.simulate(ds, start, paths=50, times=[0, float(first)])
    assert paths.Y[0].mean() == pytest.approx(truth, abs=0.05)
    assert paths.Y[1].mean() == pytest.approx(truth if paths.stop_time.max() < first else then, abs=0.05)
