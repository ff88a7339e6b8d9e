"""A quick sample of the calibration's problems, from the seeds that it was developed on."""

import numpy as np
import pytest
from scipy.special import ndtr

import bsde_pipeline as bp
from pipelines import finite_differences as fd
from pipelines import implicit
from pipelines.batches import Run
from pipelines.calibration import summary
from pipelines.calibration.runs import run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        ("smooth", 100),
        ("kinks", 101),
        ("discontinuities", 62),
        ("stiff", 123),
        ("long", 144),
        ("events", 47),
        ("boundaries", 48),
        ("obstacles", 126),
        ("events", 107),
        ("boundaries", 118),
        ("manufactured", 139),
        ("reactions", 1000),
        ("jumps", 1001),
        ("controls", 1002),
        ("densities", 1003),
        ("steady states", 1004),
        ("regions", 1),
        ("Heston", 1006),
        ("rainbows", 1007),
        ("units", 1008),
        ("quadrature", 1011),
        ("regimes", 1022),
    ],
)
def test_the_tolerance_is_met_and_the_bar_holds(family, seed):
    found = run("solve", str(seed), family)
    assert found.met
    assert found.held


def test_one_miss_in_fifty_fails_the_calibration():
    good = Run("solve", "0", tolerance=1, true=0.25, bar=0.5, met=True)
    assert summary.score([good] * 50).passes
    assert not summary.score([good] * 49 + [good._replace(true=0.6)]).passes
    assert not summary.score([good] * 999 + [good._replace(seconds=400)]).passes


def test_the_reference_places_a_jump_between_its_nodes():
    digital = bp.Problem(domain=[-1, 1], horizon=1, diffusion=1, driver=0, terminal="x > 0.1234")
    found, x = implicit.reference(digital, fd.gathered(-9, 9, 0, 1), 1000), np.linspace(-1, 1, 99)
    assert np.abs(found.u(x) - ndtr(x - 0.1234)).max() <= found.error < 2e-6


def test_the_reference_does_not_overshoot_under_a_penalty():
    pulled = bp.Problem(domain=[-1, 1], horizon=1, diffusion=1, driver="2000*max(1 - y, 0)", terminal=0)
    found = implicit.reference(pulled, fd.gathered(-9, 9, 0, 1), 1000)
    assert abs(found.u(np.zeros(1)).item() - 1) <= found.error < 2e-5
