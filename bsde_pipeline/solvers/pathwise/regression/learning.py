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
_MOST_VALUES = 2**23
"""Of a task's inputs, which it holds up to three times."""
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
        rng, scheme = streams.generator(), self.cloud.scheme
        inputs, targets = self._data(rng, own, paths)
        if scheme.surrogate is not None and scheme.surrogate.networks.size:
            network = Network(scheme.surrogate.networks[own, member], len(scheme.model.x), len(inputs))
        else:
            network = Network.drawn(rng, len(scheme.model.x), inputs, targets)

        network.train(rng, inputs, targets, steps)
        return network.row

    def _data(self, rng: np.random.Generator, own: int, paths: int) -> tuple[Array, Array]:
        """Inputs of shape (inputs, n), and their targets less each station's mean, which the splines put back."""
        model, stations = self.cloud.scheme.model, len(self.cloud.scheme.mesh.stations)
        share = min(_SAMPLES_PER_PATH, _MOST_VALUES / paths / (len(model.x) + self.blank.basis.features)) / stations
        inputs, targets, places, (sums, counts) = [], [], [], np.zeros((2, stations))
        for size in blocks(paths, fit_block(self.cloud.scheme)):
            samples = self.cloud.draw(rng, size, False)[0][own * stations : (own + 1) * stations]
            for k, (x, _, target, *_) in enumerate(samples):
                finite = np.isfinite(target)
                sums[k], counts[k] = sums[k] + target[finite].sum(), counts[k] + finite.sum()
                if len(on := np.flatnonzero(finite & (rng.random(len(target)) < share))):
                    inputs.append(self.blank.network_inputs(model, own * stations + k, x.take(on, axis=1)))
                    targets.append(target[on])
                    places.append(np.full(len(on), k))
        if not inputs:
            return self.blank.network_inputs(model, own * stations, model.starts(1)), np.zeros(1)
        return np.hstack(inputs), np.concatenate(targets) - (sums / counts)[np.concatenate(places)]
