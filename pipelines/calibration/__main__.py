"""Does the error bar hold? Solve random problems side by side on one cluster, and compare with their answers.

Finished runs are kept in the output folder, and the same command resumes. Empty it after a change to the solver.
"""

import argparse
import json
import sys
from pathlib import Path

from distributed import Client, as_completed

from pipelines.calibration import summary
from pipelines.calibration.runs import Run, run

_PUBLISHED_SEED = 91_000
"""That of the table in the manual. After a change to the solver, move it beyond every seed that has been run."""
_GRID_SHARE = 0.7


def _kept(path: Path) -> dict[tuple[str, int], Run]:
    """A line that a kill cut short is run again."""
    lines = path.read_text().splitlines() if path.exists() else []
    runs = [Run(**json.loads(line)) for line in lines if line.endswith("}")]
    return {(each.command, each.seed): each for each in runs}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pipelines.calibration", description=__doc__)
    parser.add_argument("--first", type=int, default=_PUBLISHED_SEED, help="the first seed of each command")
    parser.add_argument("--count", type=int, default=300, help="problems, of which 70%% go to solve")
    parser.add_argument("--only", choices=("solve", "estimate"), help="run that command's share alone")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, in place of a local cluster")
    parser.add_argument("--output", type=Path, default=Path("output/calibration"))
    options = parser.parse_args()
    on_grid = round(_GRID_SHARE * options.count)
    counts = {"solve": on_grid, "estimate": options.count - on_grid}
    counts = {options.only: counts[options.only]} if options.only else counts
    jobs = [(command, options.first + each) for command, count in counts.items() for each in range(count)]
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / "runs.jsonl"
    done = _kept(path)
    if left := [job for job in jobs if job not in done]:
        local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(options.scheduler) if options.scheduler else Client(**local) as client:
            for number, future in enumerate(as_completed([client.submit(run, *job) for job in left]), 1):
                result = future.result()
                done[result.command, result.seed] = result
                with path.open("a") as log:
                    log.write("\n" + json.dumps(result._asdict()))
                print(f"{number} of {len(left)}", end="\r", file=sys.stderr)
    runs = [done[job] for job in jobs]
    print("\n".join(summary.lines(runs)))
    return int(not summary.score(runs).passes)


if __name__ == "__main__":
    sys.exit(main())
