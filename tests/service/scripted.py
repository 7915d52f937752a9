"""A gated model whose adaptation begins with a few rounds of plain jobs, which gates can hold."""

import os
from functools import partial

from cpm_dask.adaptation.adapt import tune
from cpm_dask.executor import AdaptationProgress
from cpm_dask.service.worker import tasks
from tests.service.gated import Gated

#: Each round has the gates of the pair with its number, and its jobs are that pair's sweeps.
ROUNDS, JOBS = (101, 102, 103), 8


class Table:
    """Too large to travel with each batch. It notes each process that unpickles it."""

    def __init__(self, folder, round):
        self.folder, self.round, self.values = folder, round, bytes(range(256)) * 1000

    def __setstate__(self, state):
        vars(self).update(state)
        Gated(self.folder)._note("tables", os.getpid(), self.round)


def look_up(table, target, job):
    target._pass_the_gates(table.round, job)
    return table.values[table.round + job]


class Scripted(Gated):
    def __setstate__(self, state):
        super().__setstate__(state)
        tasks.tune = play_and_tune

    def play(self, executor):
        done = int(executor.restore() or 0)
        for round in (round for round in ROUNDS if round > done):
            executor.report(AdaptationProgress("exploring", round, 0.25, 1200, 90.0, 600.0))
            values = executor.map(partial(look_up, Table(self.folder, round)), range(JOBS))
            assert values == [round + job for job in range(JOBS)]
            executor.save(str(round).encode())

    @property
    def tables(self):
        return [tuple(entry) for entry in self._read("tables")]


def play_and_tune(target, settings, goal, executor):
    if hasattr(target, "play"):
        target.play(executor)
        executor.save, executor.restore = (lambda state: None), (lambda: None)
    return tune(target, settings, goal, executor)
