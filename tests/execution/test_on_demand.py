"""When workers start. The choice reads a clock, so these tasks move a clock of their own."""

from types import SimpleNamespace

import pytest

from bsde_pipeline.execution import on_demand
from bsde_pipeline.execution.on_demand import OnDemand

START = 2.0


class Machine:
    """Stands for the clock and for a cluster."""

    remote = True

    def __init__(self, cores, monkeypatch):
        self.now, self.cores, self.started_at, self.graphs, self.notices = 0.0, cores, None, [], []
        monkeypatch.setattr(on_demand, "time", SimpleNamespace(perf_counter=lambda: self.now))
        self.runner = OnDemand(self, lambda: None, lambda: cores, self.notices.append)

    def prepare(self):
        self.started_at, self.now = self.now, self.now + START

    def map(self, name, key, function, arguments, seconds=None):
        self.graphs.append(name)
        self.now += 0.02 + max(each for _, each in arguments) * -(-len(arguments) // self.cores)
        return [index for index, _ in arguments]

    def work(self, index, seconds):
        self.now += seconds
        return index

    def run(self, name, times, hint=None, graphs=1):
        for _ in range(graphs):
            assert self.runner.map(name, (), self.work, list(enumerate(times)), hint) == list(range(len(times)))


@pytest.fixture
def machine(monkeypatch):
    return Machine(4, monkeypatch)


def test_short_runs_single_tasks_and_tiny_tasks_start_no_workers(machine):
    machine.run("sample", [1.0] + [0.01] * 7, 0.01)  # The first loads its kernels.
    machine.run("trial", [0.8, 0.05, 0.05])
    machine.run("sample", [5.0], 5.0, graphs=3)
    machine.run("sample", [0.002] * 4, 0.04, graphs=5000)
    assert machine.started_at is None


def test_one_core_starts_no_workers(monkeypatch):
    machine = Machine(1, monkeypatch)
    machine.run("sample", [1.0] * 60, 1.0)
    assert machine.started_at is None


@pytest.mark.parametrize(
    ("times", "hint", "latest"), [([0.25] * 240, None, 2.1), ([5.0] * 12, 5.0, 0), ([4.0] * 13, None, 4)]
)
def test_a_minutes_work_gets_workers_at_once(times, hint, latest, machine):
    machine.run("estimate", times, hint)
    assert machine.started_at <= latest
    assert machine.now < 60 / 4 + START + 2


def test_many_middling_graphs_get_workers_and_tiny_ones_stay_here_even_then(machine):
    machine.run("sample", [0.05] * 4, 0.05, graphs=300)
    assert 1.5 < machine.started_at < 4.5
    machine.graphs.clear()
    machine.run("sample", [0.002] * 4, 0.002, graphs=50)
    machine.run("trial", [0.002] * 4, graphs=50)
    assert machine.graphs == ["trial"]  # With no hint, it takes one graph to learn that.
    machine.run("trial", [1.0] * 12)
    assert machine.graphs == ["trial", "trial"]


def test_a_cluster_that_cannot_start_does_not_stop_the_run(machine):
    def fail():
        raise OSError("too many open files")

    machine.prepare = fail
    machine.run("sample", [5.0] * 4, 5.0, graphs=2)
    (notice,) = machine.notices
    assert "too many open files" in notice.text
