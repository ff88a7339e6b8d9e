"""Other tools' words for our keys and functions, so that a message can name ours. They are never read as ours."""

import re

_OTHER_WORDS = {
    "horizon": "t maturity expiry tmax tend tfinal finaltime endtime totaltime trange tspan duration timehorizon",
    "diffusion": "sigma vol volatility noise",
    "drift": "mu trend",
    "diffusivity": "diffusioncoefficient viscosity conductivity",
    "velocity": "advection convection",
    "inside": "region geometry mask interior",
    "outside": "exterior",
    "driver": "f generator source sourceterm reaction nonlinearity forcing rhs",
    "terminal": "g payoff final finalcondition terminalcondition",
    "initial": "ic ics u0 init initialcondition initialvalue",
    "domain": "bounds range interval limits xrange xspan",
    "dimension": "d dim ndim dims assets nassets",
    "correlation": "rho corr",
    "exact": "solution analytic analytical reference truth",
    "obstacle": "american exercise earlyexercise exercisevalue lowerobstacle",
    "boundary": "bc bcs boundaries boundarycondition boundaryconditions barrier",
    "events": "dividends coupons bermudan exercisedates schedule",
    "jumps": "jump jumpsize jumprate intensity levy poisson",
    "rate": "intensity lambda hazard frequency",
    "law": "distribution size jumpsize marks",
    "controls": "control actions action policy strategy",
    "optimise": "objective sense goal",
    "unknowns": "components species regimes",
    "coordinates": "variables axes names",
    "parameters": "params consts constants",
    "solver": "settings options numerics engine",
    "problem": "pde equation model",
    "tolerance": "tol atol abstol eps epsilon accuracy precision requiredtolerance absolutetolerance",
    "steps": "nt nsteps numsteps timesteps tgrid numtimeinterval",
    "seed": "randomstate randomseed rng key",
    "sensitivities": "greeks risk risks vega rho bumps derivatives",
    "budget": "timeout maxtime timelimit",
    "grid": "mesh",
    "points": "n nx xgrid npoints nodes resolution shape",
    "max_samples": "samples nsamples npaths numpaths batchsize",
    "sweeps": "iterations maxiter niter",
    "every": "period frequency tenor",
    "from": "start first begin startdate",
    "until": "end to last stop enddate",
    "amounts": "amount cashflows payments",
    "start": "startdate today asof valuationdate evaluationdate referencedate pricingdate t0",
    "day_count": "daycount daycounter daycountconvention basis dcc",
    "file": "path source data csv",
    "interpolation": "method kind interp",
    "step": "previous constant piecewiseconstant flat ffill",
    "cubic": "spline",
    "times": "dates at saveat teval maturities",
    "value": "dirichlet rebate payoff",
    "derivative": "neumann robin",
    "state": "jump",
    "where": "if ifelse iif piecewise",
    "heaviside": "step unitstep theta",
    "interp": "interp1 interp1d interpolate lerp approx",
    "normcdf": "n phi cdf pnorm normsdist",
    "normpdf": "pdf dnorm",
    "gradient": "delta grad",
    "hessian": "gamma",
    "time_derivative": "theta dudt",
}

_RELATIVES = {
    "variance covariance": ("diffusion", "It is σ, the root of the variance."),
    "r rate discount discountrate interestrate riskfreerate": ("driver", 'Discounting at r is driver = "-r*y".'),
    "dt timestep": ("steps", "It is their number, the horizon over dt."),
    "rtol reltol": ("tolerance", "It is absolute, in the units of u."),
}
"""Words for which one of ours needs another value, and how."""

_UNSUPPORTED = {
    "hessian hess laplacian laplace uxx yxx d2u": (
        "Second derivatives of u enter only through the diffusion. A driver may use t, x, y, z and grad."
    ),
    "steady steadystate stationary": 'For the steady state, write horizon = "infinite".',
    "calendar holidays businessdayconvention roll": "Holidays are yours: list the adjusted dates under times.",
    "sweep over scan": "To solve for many values of a parameter or a setting, use 'bsde sweep' (bp.sweep).",
}
"""Words for what no problem can say, and what it can."""


def _bare(word: str) -> str:
    return re.sub(r"[\W_]", "", word[:80].lower())


def unsupported(word: str) -> str:
    return next((limit for words, limit in _UNSUPPORTED.items() if _bare(word) in words.split()), "")


def translations(word: str) -> list[tuple[str, str]]:
    """Each of our words that this one may stand for, with a sentence on how they differ, if they do."""
    bare = _bare(word)
    same = [(ours, "") for ours, others in _OTHER_WORDS.items() if bare in others.split()]
    return same + [relative for others, relative in _RELATIVES.items() if bare in others.split()]
