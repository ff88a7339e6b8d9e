"""The round that trains a surrogate's networks. Each task draws a cloud of its own, so only weights travel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bsde_pipeline.arrays import Array
from bsde_pipeline.solvers.pathwise.regression.clouds import Cloud
from bsde_pipeline.solvers.pathwise.sampling.rounds import Rounds, blocks
from bsde_pipeline.solvers.pathwise.surrogate.function import Surrogate
from bsde_pipeline.solvers.pathwise.surrogate.network import BATCH, MEMBERS, Network
from bsde_pipeline.solvers.pathwise.tangent.scheme import TangentScheme
from bsde_pipeline.solvers.pathwise.tangent.stations import StationMesh
from bsde_pipeline.solvers.pathwise.tangent.workload import fit_block, network_cost, path_seconds
from bsde_pipeline.streams import Streams

_SAMPLES_PER_PATH = 16
"""The most stations of a path that are learnt from. They share much of their noise, so more would add little."""
_MOST_VALUES = 2**24
"""Of a task's inputs, which it holds twice in single precision."""
_STEPS_PER_ROOT = 30
"""Adam's steps for each root of the number of paths, since the noise that they must get below falls with that root."""
_STEP_SECONDS = 6e-5
"""The fixed cost of one of those steps."""


def seconds_to_learn(scheme: TangentScheme, paths: int) -> float:
    model = scheme.model
    step = _STEP_SECONDS + 1e-9 * BATCH * network_cost(model)
    return model.unknowns * (paths * 1.6 * path_seconds(scheme) + MEMBERS * _steps(paths) * step)


def _steps(paths: int) -> int:
    return round(_STEPS_PER_ROOT * math.sqrt(paths))


def with_networks(rounds: Rounds, cloud: Cloud, blank: Surrogate, paths: int) -> Surrogate:
    """`blank` with networks that are fitted to this cloud. They start from those that the cloud follows, if any."""
    scheme, unknowns = cloud.scheme, cloud.scheme.model.unknowns
    blank = replace(blank, clocks=np.tile(_clocks(scheme.mesh), (unknowns, 1)))
    jobs = [(own, member, paths // MEMBERS, _steps(paths)) for own in range(unknowns) for member in range(MEMBERS)]
    seconds = seconds_to_learn(scheme, paths)
    rounds.spent += seconds
    found = rounds.run("network", _Learner(cloud, blank), jobs, lambda rows: {"rows": rows}, seconds, scheme.mesh)
    return replace(blank, networks=found["rows"].reshape(unknowns, MEMBERS, -1))


def _clocks(mesh: StationMesh) -> Array:
    """The time left to the horizon, its root, and the root of that to the next date: u is often smooth in the roots."""
    ends = mesh.times[mesh.closing][np.cumsum(mesh.closing) - mesh.closing]
    left, to_date = (np.maximum(end - mesh.times, 0) / np.ptp(mesh.ends) for end in (mesh.ends[-1], ends))
    return np.column_stack([left, np.sqrt(left), np.sqrt(to_date)])


@dataclass(frozen=True, eq=False)
class _Learner:
    cloud: Cloud
    blank: Surrogate

    def __call__(self, streams: Streams, own: int, member: int, paths: int, steps: int) -> Array:
        """The row of one of an unknown's networks."""
        rng, scheme, d = streams.generator(), self.cloud.scheme, len(self.cloud.scheme.model.x)
        share = min(_SAMPLES_PER_PATH, _MOST_VALUES / paths / (d + self.blank.basis.features)) / len(
            scheme.mesh.stations
        )
        network, tables, targets, levels = None, [], [], dict[int, float]()
        for size in blocks(paths, fit_block(scheme)):
            inputs, target = self._drawn(rng, own, size, share, levels)
            if network is None and scheme.surrogate is not None and scheme.surrogate.networks.size:
                network = Network(scheme.surrogate.networks[own, member], d, len(inputs))
            network = network or Network.drawn(rng, d, inputs, target)
            tables.append(network.standard(inputs).T.copy())
            targets.append(target)
        assert network is not None
        network.train(rng, np.concatenate(tables), np.concatenate(targets), steps)
        return network.row

    def _drawn(
        self, rng: np.random.Generator, own: int, paths: int, share: float, levels: dict[int, float]
    ) -> tuple[Array, Array]:
        """The inputs and the targets at a share of these paths' stations.

        Each station's level is taken off its targets, and the splines put it back. It is the last surrogate's mean over
        the first paths that get there.
        """
        model, stations = self.cloud.scheme.model, len(self.cloud.scheme.mesh.stations)
        inputs, targets = [], []
        for k, (x, value, target, *_) in enumerate(self.cloud.draw(rng, paths, False)[0]):
            if k // stations == own and len(
                on := np.flatnonzero(np.isfinite(target) & (rng.random(len(target)) < share))
            ):
                inputs.append(self.blank.network_inputs(model, k, x.take(on, axis=1)))
                targets.append(target[on] - levels.setdefault(k, value.mean()))
        if not inputs:
            return self.blank.network_inputs(model, own * stations, model.starts(1)), np.zeros(1)
        return np.hstack(inputs), np.concatenate(targets)
