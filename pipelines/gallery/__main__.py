"""Solve every problem whose answer is known, and print its true error, its bar and its time.

Finished runs are kept in the output folder, and the same command resumes. Empty it after a change to the solver.
"""

import argparse
import sys
from pathlib import Path

from pipelines.batches import run_all
from pipelines.gallery.runs import FIELDS, FILES, labels, run


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pipelines.gallery", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"names of problems, or {', '.join(FIELDS)} or {FILES}")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, in place of a local cluster")
    parser.add_argument("--output", type=Path, default=Path("output/gallery"))
    options, jobs = parser.parse_args(), labels()
    if unknown := set(options.only).difference(*jobs):
        parser.error(f"there is no problem or field '{unknown.pop()}'")
    runs = run_all(
        run, [job for job in jobs if not options.only or {*job} & {*options.only}], options.output, options.scheduler
    )
    print("| Field | Problem | Command | d | Tolerance | True error | Bar | CPU seconds | |\n" + "|---" * 9 + "|")
    for one in runs:
        verdict = "" if one.passed else "no result" if not one.answered else "not met" if one.held else "**bar missed**"
        figures = f"{one.tolerance:.1g} | {one.true:.1e} | {one.bar:.1e} | {one.seconds:.1f}"
        print(f"| {one.group} | {one.name} | {one.command} | {one.dimension} | {figures} | {verdict} |")
    print(f"\n{sum(one.passed for one in runs)} of {len(runs)} met their tolerance with a bar that held.")
    for one in (one for one in runs if one.said):
        print(f"{one.name}: {one.said[:300]}")
    return int(not all(one.passed for one in runs))


if __name__ == "__main__":
    sys.exit(main())
