"""Does the error bar hold? Solve random problems side by side on one cluster, and compare with their answers.

Finished runs are kept in the output folder, and the same command resumes. Empty it after a change to the solver.
"""

import argparse
import sys
from pathlib import Path

from pipelines.batches import run_all
from pipelines.calibration import summary
from pipelines.calibration.runs import run

_PUBLISHED_SEED = 200_000
"""That of the table in the manual. After a change to the solver, move it beyond every seed that has been run."""
_GRID_SHARE = 0.7


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pipelines.calibration", description=__doc__)
    parser.add_argument("--first", type=int, default=_PUBLISHED_SEED, help="the first seed of each command")
    parser.add_argument("--count", type=int, default=500, help="problems, of which 70%% go to solve")
    parser.add_argument("--only", choices=("solve", "estimate"), help="run that command's share alone")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, in place of a local cluster")
    parser.add_argument("--output", type=Path, default=Path("output/calibration"))
    options = parser.parse_args()
    on_grid = round(_GRID_SHARE * options.count)
    counts = {"solve": on_grid, "estimate": options.count - on_grid}
    counts = {options.only: counts[options.only]} if options.only else counts
    jobs = [(command, str(options.first + step)) for command, count in counts.items() for step in range(count)]
    runs = run_all(run, jobs, options.output, options.scheduler)
    print("\n".join(summary.lines(runs)))
    return int(not summary.score(runs).passes)


if __name__ == "__main__":
    sys.exit(main())
