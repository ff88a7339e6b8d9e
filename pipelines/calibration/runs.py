"""Draw the problem of a seed, and solve it with only its tolerance set."""

from pipelines.batches import Run
from pipelines.calibration import grid, many
from pipelines.entries import judged

_DRAWERS = {"solve": grid, "estimate": many}


def run(command: str, seed: str, family: str = "") -> Run:
    """Unless one is named, seeds go through the families in turn."""
    families = list(_DRAWERS[command].FAMILIES)
    family = family or families[int(seed) % len(families)]
    entry = _DRAWERS[command].draw(family, int(seed))
    return judged(entry, Run(command, seed, command, entry.problem.dimension, family))
