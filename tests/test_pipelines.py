import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

EXAMPLES = {
    "allen_cahn_100": (0.0337756, 5e-5),
    "correlated_basket": (-0.74774, 2e-2),
    "counterparty_exposure": (-0.88328, 2e-3),
    "default_risk": (97.70448, 5e-3),
    "poisson_boltzmann": (0.84676, 5e-3),  # the radial equation, by scipy's solve_bvp
    "parameter_sweep": (10.4506, 1e-3),
    "heston_calibration": (0.04, 2e-4),  # The quotes come from Heston's formula with these parameters.
    "travelling_wave": (1.5, 1e-2),
    "american_put": (4.48667, 5e-4),  # QuantLib's QdFpAmericanEngine
    "autocallable": (94.7606, 1e-3),  # trivariate normal probabilities
    "funding_costs": (2.95845, 1e-3),  # pipelines/implicit.py
    "optimal_control": (0.92257, 1e-3),  # the Cole–Hopf transform
    "reaction_front": (0.42145, 1e-3),  # pipelines/implicit.py
    "jump_smile": (1.68874, 1e-3),  # Merton's series
    "regime_switching": (6.2504, 3e-3),  # explicit finite differences
    "layered_wall": (-2.43816, 1e-3),  # resistances in series
    "stationary_density": (0.832612, 1e-4),  # Gibbs's law
    "twisted_bar": (1 / 3, 1e-4),  # Saint-Venant's solution for a triangle
}
FURTHER = {
    "heston_calibration": {"kappa": (1.5, 2e-2), "theta": (0.06, 3e-4), "xi": (0.5, 5e-3), "rho": (-0.7, 5e-3)},
    "poisson_boltzmann": {"next to the wall": (1.82759, 5e-3)},
    "parameter_sweep": {"vega": (37.524, 1e-2)},
    "american_put": {"delta": (-0.6968, 5e-4), "gamma": (0.0867, 5e-4), "exercise now below": (32.92, 0.15)},
    "autocallable": {"called in year 1": (0.4980, 1e-2), "called in year 2": (0.1246, 7e-3)},
    "optimal_control": {"control at 0.25": (0.30714, 2e-3)},
    "reaction_front": {"front at t = 8": (6.7127, 5e-3)},
}
"""From the same sources."""
SCRIPTS = sorted((ROOT / "pipelines/examples").glob("*.py"))
TESTED_APART = ("swing_option", "withdrawal_guarantee")
"""Against dynamic programmes, with the tests of controls."""


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", [path for path in SCRIPTS if path.stem not in TESTED_APART], ids=lambda path: path.stem
)
def test_an_example_prints_the_right_value(script, processes):
    output = processes.start(sys.executable, script).finish()
    expected, tolerance = EXAMPLES[script.stem]
    assert float(re.search(r"(?:value at|speed).*?: (\S+)", output)[1]) == pytest.approx(expected, abs=tolerance)
    for label, (expected, tolerance) in FURTHER.get(script.stem, {}).items():
        assert float(re.search(rf"{label}: (\S+)", output)[1]) == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_the_experiments_run_and_resume(processes, tmp_path):
    command = sys.executable, "-m", "pipelines.experiments", "--quick", "--output", tmp_path / "out"
    processes.start(*command, folder=ROOT).finish()
    assert len(list(tmp_path.glob("out/*.png"))) == 7
    rows = [line.split(" | ") for line in (tmp_path / "out/results.md").read_text().splitlines()[2:]]
    assert len(rows) == 28
    assert all(float(row[3]) < 2e-2 for row in rows if "published" not in row[1])
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/stores/*/zarr.json")}
    processes.start(*command, folder=ROOT).finish()
    assert written == {path: path.stat().st_mtime_ns for path in written}


@pytest.mark.slow
def test_the_benchmark_runs_and_the_kernels_vectorise(processes, tmp_path):
    output = processes.start(
        sys.executable, "-m", "pipelines.benchmark", "--quick", "--output", tmp_path, folder=ROOT
    ).finish()
    errors = {name: float(error) for name, error in re.findall(r"wave, d = 1, (.*): error (\S+)", output)}
    assert len(errors) == 2
    assert max(errors.values()) < 1e-4
    assert (tmp_path / "error_against_time.png").exists()
    assert max(map(float, re.search(r"\| call \| 1e-03 \| (\S+) in .*? \| (\S+) in", output).groups())) < 1e-3
    counts = re.findall(r"'\w+': (\d+)", output)
    assert len(counts) == 4
    assert min(map(int, counts)) > 0


@pytest.mark.slow
def test_the_calibration_runs_on_a_cluster_and_resumes(processes, tmp_path):
    command = sys.executable, "-m", "pipelines.calibration", "--first", 70, "--count", 3, "--output", tmp_path
    assert "| All | 3/3 | 3/3 |" in processes.start(*command, folder=ROOT).finish()
    kept = (tmp_path / "runs.jsonl").read_text()
    (tmp_path / "runs.jsonl").write_text(kept[:-20])
    again = processes.start(*command, folder=ROOT).finish()
    assert "| All | 3/3 | 3/3 |" in again
    assert "1 of 1" in again
