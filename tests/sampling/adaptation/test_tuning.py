"""The tuner, against a made-up sampler whose spread of log Z and cost are known."""

import numpy as np
import pytest

import cpm_dask as cpm
from cpm_dask.sampling.adaptation.trials import Report
from cpm_dask.sampling.adaptation.tuning import Clock, Tuned, Tuner, advance, simulate_pimh_delays
from cpm_dask.sampling.schedule import Outline, moves_per_step
from cpm_dask.settings import Settings
from tests import problems

SECONDS_PER_MOVE = 1e-6
OUTLINE = Outline(0.0, (0.1, 0.5), (5, 5), 2, 1000, 0.7, 0.5, 3, (128, 8192), 1.0, SECONDS_PER_MOVE)


def tune(variance, budget=None, lanes=2, target_mcse=None, **settings):
    """Returns the result, and the seconds that the pilot took."""
    rng, spent = np.random.default_rng(0), [0.0]
    clock = budget and Clock(lambda: budget - spent[0], lambda: lanes)

    def report(trial):
        steps = trial.size * (trial.plan.length + 1)
        seconds = steps * SECONDS_PER_MOVE * moves_per_step(trial.plan, OUTLINE)
        spent[0] += seconds / min(lanes, 8)
        moves = moves_per_step(trial.plan, OUTLINE)
        final_share = trial.plan.particles * trial.plan.final_moves / moves
        noise = rng.standard_normal(trial.size)
        values = (
            np.full(trial.size, 12.0) if trial.runs_pairs else np.sqrt(variance(trial.plan)) * noise
        )
        return Report(values, noise[:, None], seconds, 0.0, seconds * final_share)

    tuning = Tuner(Settings(1, **settings), OUTLINE, clock).tune(target_mcse)
    step = advance(tuning, None)
    while not isinstance(step, Tuned):
        step = advance(tuning, [report(trial) for trial in step])
    return step, spent[0]


def test_particles_grow_until_log_z_is_healthy():
    plan = tune(lambda plan: 600 / plan.particles)[0].plan
    assert 600 / plan.particles < 0.8
    assert 1 <= plan.burn_in == plan.lag == plan.length / 10


def test_steps_grow_where_they_help_more_than_particles():
    plan = tune(lambda plan: 4000 / plan.particles / plan.step_factor**3)[0].plan
    assert plan.step_factor >= 2
    assert 4000 / plan.particles / plan.step_factor**3 < 0.8


def test_what_is_given_is_used_as_given():
    given = {"particles": 7, "burn_in": 30, "lag": 2, "final_moves": 0, "adapt_correlation": 0.9}
    plan = tune(lambda plan: 50.0, **given)[0].plan
    assert (plan.particles, plan.burn_in, plan.lag, plan.final_moves) == (7, 30, 2, 0)
    assert (plan.step_factor, plan.length) == (1, 300)


def test_conditional_smc_takes_its_burn_in_from_pilot_pairs():
    plan = tune(lambda plan: 0.1, pimh_probability=0.0)[0].plan
    assert (plan.burn_in, plan.lag, plan.length) == (11, 11, 110)


@pytest.mark.parametrize("lanes", [2, 64])
@pytest.mark.parametrize("budget", [2.0, 60.0, 7200.0])
@pytest.mark.parametrize("difficulty", [10, 1e6])
def test_under_a_budget_the_pilot_is_modest_and_lanes_finish_several_pairs(
    difficulty, budget, lanes
):
    tuned, spent = tune(lambda plan: difficulty / plan.particles, budget, lanes)
    assert spent < 0.2 * budget
    assert (budget - spent) / tuned.pair_seconds >= 5


def test_a_target_error_fixes_the_count_from_the_pilots_variance():
    pairs = tune(lambda plan: 0.1, target_mcse=0.05)[0].pairs
    assert 1 / 0.05**2 <= pairs <= 4 / 0.05**2
    with pytest.raises(cpm.InputError, match="larger target_mcse"):
        tune(lambda plan: 0.1, target_mcse=1e-6)


def test_simulated_delays_match_real_meeting_times():
    spec = cpm.adapt(problems.mixture()[0], seed=1, particles=25, burn_in=0, length=0, lag=1)
    pairs = [cpm.run_pair(spec, index) for index in range(1000)]
    spread = np.std([pair.trace[0, 0, 0] for pair in pairs])
    simulated = (simulate_pimh_delays(np.random.default_rng(1), spread) > 0).mean()
    real = np.mean([pair.meeting_time > 1 for pair in pairs])
    assert real == pytest.approx(simulated, abs=4 * np.sqrt(0.25 / 1000))
