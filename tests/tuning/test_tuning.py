"""The tuning loop, against a made-up sampler whose law of log Z and cost are known."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from cpm_dask.adaptation.adapt import tune
from cpm_dask.budget import Budget
from cpm_dask.executor import LocalExecutor
from cpm_dask.settings import Goal, Settings
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.spec import Spec
from cpm_dask.target import Defaults, require_target
from cpm_dask.thresholds import Thresholds
from cpm_dask.tuning.confirmation import Candidate, confirm
from cpm_dask.tuning.cost import Cost
from cpm_dask.tuning.pair_size import size_pairs
from cpm_dask.tuning.pilot import Report
from cpm_dask.tuning.simulated_pimh import simulate_delays
from tests import problems

SECONDS_PER_MOVE = 1e-6
FIRST = Schedule(
    1, "particle", 128, 1.0, 0, 0, 1, "systematic", 0.5, 10, 2000, 1000, 0.7, 0.5,
    temperatures=(0.1, 0.5), steps=(5, 5), final_steps=2, reweighting_gain=1.0,
)  # fmt: skip


class MadeUpExecutor(LocalExecutor):
    def __init__(self, variance, shortfall, budget, lanes):
        self.rng, self.spent = np.random.default_rng(0), 0.0
        self.variance, self.shortfall = variance, shortfall
        self.lanes, self.seconds_left = lambda: lanes, lambda: budget - self.spent

    def map(self, function, trials):
        (candidates,) = function.args
        return [self.run(candidates[t.candidate].schedule, t.size, t.runs_pairs) for t in trials]

    def run(self, schedule, size, runs_pairs):
        seconds = size * (schedule.length + 1) * SECONDS_PER_MOVE * schedule.moves_per_step
        self.spent += seconds / self.lanes()
        final_share = schedule.particles * schedule.final_moves / schedule.moves_per_step
        noise, variance = self.rng.standard_normal(size), self.variance(schedule)
        log_z = np.sqrt(variance) * noise - variance / 2 - self.shortfall(schedule)
        values = np.full(size, 12.0) if runs_pairs else log_z
        return Report(values, noise[:, None], seconds, 0.0, seconds * final_share)


def tuned(variance, budget=np.inf, lanes=2, target_mcse=None, shortfall=lambda _: 0, **settings):
    """Returns the schedule, and the seconds that the pilot took."""
    first = FIRST.but(**{k: v for k, v in settings.items() if k not in ("burn_in", "lag")})
    target = SimpleNamespace(defaults=Defaults, names=("x",))
    spec = Spec(target, None, None, (None,) * 3, np.empty((1, 3)), None, first)
    executor, given = MadeUpExecutor(variance, shortfall, budget, lanes), Settings(1, **settings)
    effort, candidate = Budget(executor, 10**6), Candidate(spec, Cost(*[SECONDS_PER_MOVE] * 2))
    while not candidate.is_accepted:
        candidate = confirm(candidate, given, effort)
    return size_pairs(
        candidate, given, Goal(target_mcse=target_mcse), effort
    ).schedule, executor.spent


def test_particles_grow_until_log_z_is_healthy():
    schedule = tuned(lambda schedule: 600 / schedule.particles)[0]
    assert 600 / schedule.particles < 0.8
    assert 1 <= schedule.burn_in == schedule.lag == schedule.length / 10


def test_temperatures_multiply_where_they_help_more_than_particles():
    def variance(schedule):
        return 1e5 / schedule.particles / (len(schedule.steps) + 1) ** 3

    schedule = tuned(variance)[0]
    assert len(schedule.temperatures) >= 5
    assert variance(schedule) < 0.8


def test_a_steady_schedule_is_refined_until_a_finer_one_agrees():
    schedule = tuned(lambda _: 1e-3, shortfall=lambda s: max(1 / len(s.steps) - 0.1, 0))[0]
    assert len(schedule.temperatures) == 11
    assert not schedule.doubts


def test_a_schedule_that_the_user_fixed_is_doubted_and_not_changed():
    schedule = tuned(lambda _: 1e-3, shortfall=lambda s: 1 / len(s.steps), adapt_ess=0.7)[0]
    assert schedule.temperatures == FIRST.temperatures
    assert [code for code, _ in schedule.doubts] == ["schedule_unconfirmed"]


def test_what_is_given_is_used_as_given():
    given = {"particles": 7, "burn_in": 30, "lag": 2, "final_moves": 0, "adapt_ess": 0.7}
    schedule = tuned(lambda schedule: 50.0, **given)[0]
    assert {name: schedule.settings[name] for name in given} == given
    assert (schedule.steps, schedule.length, schedule.pool_size) == (FIRST.steps, 300, 0)


def test_sweeps_are_pooled_where_they_are_noisy():
    assert tuned(lambda schedule: 0.001)[0].pool_size == 0
    schedule = tuned(lambda schedule: 1.0, particles=128)[0]
    assert schedule.pool_size == (schedule.length + 1) // 2


def test_conditional_smc_takes_its_burn_in_from_pilot_pairs():
    schedule = tuned(lambda schedule: 0.1, pimh_probability=0.0)[0]
    assert (schedule.burn_in, schedule.lag, schedule.length) == (11, 11, 110)


@pytest.mark.parametrize("lanes", [2, 64])
@pytest.mark.parametrize("budget", [2.0, 60.0, 7200.0])
@pytest.mark.parametrize("difficulty", [10, 1e6])
def test_under_a_budget_the_pilot_is_modest_and_lanes_finish_several_pairs(
    difficulty, budget, lanes
):
    schedule, spent = tuned(lambda schedule: difficulty / schedule.particles, budget, lanes)
    assert spent < 0.2 * budget
    assert (budget - spent) / schedule.pair_seconds >= 5


def test_a_target_error_fixes_the_count_from_the_pilots_variance():
    pairs = tuned(lambda schedule: 0.1, target_mcse=0.05)[0].pairs
    assert 1 / 0.05**2 <= pairs <= 4 / 0.05**2
    with pytest.raises(cpm.InputError, match="larger target_mcse"):
        tuned(lambda schedule: 0.1, target_mcse=1e-6)


@pytest.mark.slow
def test_simulated_delays_match_real_meeting_times():
    spec = cpm.adapt(problems.mixture()[0], seed=1, particles=25, burn_in=0, length=0, lag=1)
    pairs = [cpm.run_pair(spec, index) for index in range(1000)]
    spread = np.std([pair.trace[0, 0, 0] for pair in pairs])
    simulated = (simulate_delays(np.random.default_rng(1), spread) > 0).mean()
    real = np.mean([pair.meeting_time > 1 for pair in pairs])
    assert real == pytest.approx(simulated, abs=4 * np.sqrt(0.25 / 1000))


class Recording(LocalExecutor):
    def __init__(self, target, lanes=1, checkpoint=None):
        super().__init__(target)
        self.saved, self.lanes, self.restore = [], lambda: lanes, lambda: checkpoint
        self.save, self.maps = self.saved.append, 0

    def map(self, function, jobs):
        self.maps += 1
        return super().map(pickle.loads(pickle.dumps(function)), jobs)


def ridge():
    prior = {"a": stats.norm(), "b": stats.norm(0, 3)}
    return require_target(
        cpm.Model(prior, lambda p: -8 * (p["b"] - p["a"] ** 2) ** 2, vectorized=False)
    )


def test_neither_lanes_nor_a_checkpoint_change_a_bit(monkeypatch):
    model = ridge()

    def first_pair(executor):
        return cpm.run_pair(tune(model, Settings(3), Goal(), executor), 0).summary

    whole = first_pair(alone := Recording(model))
    assert len(alone.saved) > 3
    for checkpoint in alone.saved[::2]:
        assert np.array_equal(first_pair(Recording(model, checkpoint=checkpoint)), whole)
    monkeypatch.setattr("cpm_dask.budget.THRESHOLDS", Thresholds(worth_spreading=1e-9))
    assert np.array_equal(first_pair(spread := Recording(model, lanes=32)), whole)
    assert spread.maps > 10 * alone.maps


def test_the_first_batch_of_calls_is_spread_although_none_has_been_timed():
    def rows(model, x):
        return x[:, 0]

    executor = LocalExecutor(None)
    executor.lanes, pieces = lambda: 8, []
    executor.map = lambda function, jobs: pieces.extend(jobs) or [function(None, j) for j in jobs]
    x = np.arange(64.0)[:, None]
    assert np.array_equal(Budget(executor, 1000).evaluate(rows, None, x, None), x[:, 0])
    assert len(pieces) == 16


def test_the_overhead_of_a_vectorised_call_is_not_taken_for_the_cost_of_a_draw(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    clock.perf_counter = clock.monotonic = lambda: clock.now
    monkeypatch.setattr("cpm_dask.budget.time", clock)

    def draw_prior(rng, count):
        clock.now += 0.015 + 1e-5 * count
        return np.zeros((count, 3))

    executor = LocalExecutor(None)
    executor.seconds_left = lambda: 20 - clock.now
    effort = Budget(executor, 10**6)
    effort.measure(None, SimpleNamespace(draw_prior=draw_prior))
    assert effort.affordable(1) > 50_000
