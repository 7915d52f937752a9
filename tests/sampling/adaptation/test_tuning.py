"""The tuner, against a made-up sampler whose spread of log Z and cost are known."""

from types import SimpleNamespace

import numpy as np
import pytest

import cpm_dask as cpm
from cpm_dask.sampling.adaptation.executor import LocalExecutor
from cpm_dask.sampling.adaptation.pilot import Report
from cpm_dask.sampling.adaptation.tuning import Tuner, simulate_pimh_delays
from cpm_dask.sampling.schedule import Schedule
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import Defaults
from cpm_dask.settings import Settings
from tests import problems

SECONDS_PER_MOVE = 1e-6
FIRST = Schedule(
    1, "particle", 128, 1.0, 0, 0, 1, "systematic", 0.5, 10, 2000, 1000, 0.7, 0.5,
    temperatures=(0.1, 0.5), steps=(5, 5), final_steps=2, reweighting_gain=1.0,
)  # fmt: skip


class MadeUpExecutor(LocalExecutor):
    def __init__(self, variance, budget, lanes):
        self.rng, self.spent, self.variance = np.random.default_rng(0), 0.0, variance
        self.lanes, self.seconds_left = lambda: lanes, lambda: budget - self.spent

    def map(self, function, trials):
        return [self.run(*trial) for trial in trials]

    def run(self, schedule, number, size, runs_pairs):
        seconds = size * (schedule.length + 1) * SECONDS_PER_MOVE * schedule.moves_per_step
        self.spent += seconds / min(self.lanes(), 8)
        final_share = schedule.particles * schedule.final_moves / schedule.moves_per_step
        noise = self.rng.standard_normal(size)
        values = np.full(size, 12.0) if runs_pairs else np.sqrt(self.variance(schedule)) * noise
        return Report(values, noise[:, None], seconds, 0.0, seconds * final_share)


def tune(variance, budget=np.inf, lanes=2, target_mcse=None, **settings):
    """Returns the schedule, and the seconds that the pilot took."""
    first = FIRST.but(**{k: v for k, v in settings.items() if k not in ("burn_in", "lag")})
    first = first.but(pair_seconds=2 * first.moves_per_step * SECONDS_PER_MOVE)
    spec = Spec(SimpleNamespace(defaults=Defaults), None, (), None, None, first)
    executor = MadeUpExecutor(variance, budget, lanes)
    return Tuner(spec, Settings(1, **settings), executor).tune(target_mcse), executor.spent


def test_particles_grow_until_log_z_is_healthy():
    schedule = tune(lambda schedule: 600 / schedule.particles)[0]
    assert 600 / schedule.particles < 0.8
    assert 1 <= schedule.burn_in == schedule.lag == schedule.length / 10


def test_steps_grow_where_they_help_more_than_particles():
    schedule = tune(lambda schedule: 4000 / schedule.particles / schedule.step_factor**3)[0]
    assert schedule.step_factor >= 2
    assert 4000 / schedule.particles / schedule.step_factor**3 < 0.8


def test_what_is_given_is_used_as_given():
    given = {"particles": 7, "burn_in": 30, "lag": 2, "final_moves": 0, "adapt_correlation": 0.9}
    schedule = tune(lambda schedule: 50.0, **given)[0]
    assert (schedule.particles, schedule.burn_in, schedule.lag, schedule.final_moves) == (
        7,
        30,
        2,
        0,
    )
    assert (schedule.step_factor, schedule.length) == (1, 300)


def test_conditional_smc_takes_its_burn_in_from_pilot_pairs():
    schedule = tune(lambda schedule: 0.1, pimh_probability=0.0)[0]
    assert (schedule.burn_in, schedule.lag, schedule.length) == (11, 11, 110)


@pytest.mark.parametrize("lanes", [2, 64])
@pytest.mark.parametrize("budget", [2.0, 60.0, 7200.0])
@pytest.mark.parametrize("difficulty", [10, 1e6])
def test_under_a_budget_the_pilot_is_modest_and_lanes_finish_several_pairs(
    difficulty, budget, lanes
):
    tuned, spent = tune(lambda schedule: difficulty / schedule.particles, budget, lanes)
    assert spent < 0.2 * budget
    assert (budget - spent) / tuned.pair_seconds >= 5


def test_a_target_error_fixes_the_count_from_the_pilots_variance():
    pairs = tune(lambda schedule: 0.1, target_mcse=0.05)[0].pairs
    assert 1 / 0.05**2 <= pairs <= 4 / 0.05**2
    with pytest.raises(cpm.InputError, match="larger target_mcse"):
        tune(lambda schedule: 0.1, target_mcse=1e-6)


def test_simulated_delays_match_real_meeting_times():
    spec = cpm.adapt(problems.mixture()[0], seed=1, particles=25, burn_in=0, length=0, lag=1)
    pairs = [cpm.run_pair(spec, index) for index in range(1000)]
    spread = np.std([pair.trace[0, 0, 0] for pair in pairs])
    simulated = (simulate_pimh_delays(np.random.default_rng(1), spread) > 0).mean()
    real = np.mean([pair.meeting_time > 1 for pair in pairs])
    assert real == pytest.approx(simulated, abs=4 * np.sqrt(0.25 / 1000))
