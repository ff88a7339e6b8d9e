"""Many runs side by side on one cluster. Each is kept as it ends, so that the same command resumes."""

import json
import math
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from distributed import Client, as_completed


class Run(NamedTuple):
    """One problem, held against its answer."""

    group: str
    name: str
    command: str = ""
    dimension: int = 0
    family: str = ""
    tolerance: float = math.nan
    doubt: float = 0.0
    """The answer's own error."""
    true: float = math.inf
    bar: float = math.inf
    met: bool = False
    seconds: float = 0.0
    """Of one core."""
    said: str = ""
    """Its warning, or the error that ended it with no result."""
    crashed: bool = False
    """Whether that was a traceback, and no message of the solver's."""

    @property
    def answered(self) -> bool:
        return math.isfinite(self.true)

    @property
    def held(self) -> bool:
        return self.true - self.doubt <= self.bar

    @property
    def passed(self) -> bool:
        return self.met and self.held


def _guarded(run: Callable[[str, str], Run], group: str, name: str) -> Run:
    try:
        return run(group, name)
    except Exception:
        return Run(group, name, said=traceback.format_exc(-2), crashed=True)


def run_all(
    run: Callable[[str, str], Run], jobs: Sequence[tuple[str, str]], folder: Path, scheduler: str | None
) -> list[Run]:
    """Each job is a group and a name. A line that a kill cut short is run again."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "runs.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    done = {kept[:2]: kept for kept in (Run(**json.loads(line)) for line in lines if line.endswith("}"))}
    if left := [job for job in jobs if job not in done]:
        local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(scheduler) if scheduler else Client(**local) as client:
            for number, future in enumerate(as_completed([client.submit(_guarded, run, *job) for job in left]), 1):
                result = future.result()
                done[result[:2]] = result
                with path.open("a") as log:
                    log.write("\n" + json.dumps(result._asdict()))
                print(f"{number} of {len(left)}", end="\r", file=sys.stderr)
    return [done[job] for job in jobs]
