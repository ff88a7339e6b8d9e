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
    "parameter_sweep": (10.4506, 1e-2),
    "travelling_wave": (1.5, 1e-2),
}


@pytest.mark.parametrize("script", sorted((ROOT / "pipelines/examples").glob("*.py")), ids=lambda path: path.stem)
def test_an_example_prints_the_right_value(script, processes):
    output = processes.start(sys.executable, script).finish()
    expected, tolerance = EXAMPLES[script.stem]
    assert float(re.search(r"(?:value at|speed).*?: (\S+)", output)[1]) == pytest.approx(expected, abs=tolerance)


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


def test_the_benchmark_runs_and_the_kernels_vectorise(processes, tmp_path):
    output = processes.start(
        sys.executable, "-m", "pipelines.benchmark", "--quick", "--output", tmp_path, folder=ROOT
    ).finish()
    errors = {name: float(error) for name, error in re.findall(r"wave, d = 1, (.*): error (\S+)", output)}
    assert len(errors) == 4
    assert max(errors.values()) < 1e-4
    assert (tmp_path / "error_against_time.png").exists()
    counts = re.findall(r"'\w+': (\d+)", output)
    assert len(counts) == 4
    assert min(map(int, counts)) > 0


def test_the_calibration_runs(processes):
    assert (
        "100.0% of 3 runs"
        in processes.start(sys.executable, "-m", "pipelines.calibration", "--quick", folder=ROOT).finish()
    )
