"""The lane rule in simulation, with a pair's value tied to its duration."""

import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cpm_dask.analysis.lane_rule import BLOCK, LaneMeans, Roster
from cpm_dask.service.scheduler.dispatcher import Dispatcher
from tests.statistical import assert_mean, z_score


def draw_pair(rng):
    """A duration of mean 1, and a value of mean 0 that grows with it."""
    duration = rng.gamma(4, 0.25)
    return duration, duration - 1 + 0.5 * rng.standard_normal()


def simulate(rng, windows):
    """Each lane runs pairs for its window, and finishes its first in any case."""
    means, pooled = LaneMeans(1), []
    for lane, window in enumerate(windows):
        clock, is_first = 0.0, True
        while True:
            duration, value = draw_pair(rng)
            clock += duration
            if clock <= window:
                pooled.append(value)
            elif not is_first:
                break
            means.add(lane, np.array([value]))
            is_first = False
    return means.average(dict(enumerate(windows))), np.mean(pooled)


@pytest.mark.parametrize("windows", [[2.0] * 16, [1.0, 3.0] * 8], ids=["equal", "late lanes"])
def test_pooling_is_biased_and_the_lane_rule_is_not(windows):
    rng = np.random.default_rng(1)
    runs = [simulate(rng, windows) for _ in range(1500)]
    assert z_score([pooled for _, pooled in runs], 0) < -15
    assert_mean([average.mean[0] for average, _ in runs], 0)


@pytest.mark.parametrize(
    ("lanes", "window"), [(2, 12.0), pytest.param(64, 4.0, marks=pytest.mark.slow)]
)
def test_intervals_cover_95_percent(lanes, window):
    rng = np.random.default_rng(1)
    averages = [simulate(rng, [window] * lanes)[0] for _ in range(1500)]
    assert 0.93 <= np.mean([abs(a.mean[0]) <= a.margin[0] for a in averages]) <= 0.97


def dispatch(rng, roster, threads, deadline):
    """The real dispatcher and roster on a simulated clock. First pairs are finished regardless."""
    dispatcher, running, values, now = Dispatcher(roster), [], {}, 0.0
    while True:
        for lane, index in dispatcher.assignments(threads, may_open=True):
            duration, value = draw_pair(rng)
            values[index] = lane, value
            heapq.heappush(running, (now + duration, lane, index))
        if not running or running[0][0] > deadline:
            break
        now, lane, index = heapq.heappop(running)
        del roster.open[index]
        dispatcher.release(lane)
    dispatcher.credit(deadline, threads)
    for index in roster.owed():
        del roster.open[index]
    means = LaneMeans(1)
    for index, (lane, value) in values.items():
        if roster.has_finished(index) and (stratum := roster.stratum(index, lane)) is not None:
            means.add(stratum, np.array([value]))
    return means.average(roster.weights(1.0)).mean[0]


@pytest.mark.parametrize("count", [None, 5], ids=["budget", "a count that runs out"])
def test_the_dispatchers_pairs_stopped_at_any_time_have_no_bias(count):
    rng = np.random.default_rng(1)
    assert_mean([dispatch(rng, Roster(count=count), 4, 2.0) for _ in range(8000)], 0)


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=30))
def test_a_block_gives_the_plain_mean_and_its_usual_error(values):
    means = LaneMeans(1)
    for value in values:
        means.add(BLOCK, np.array([value]))
    average = means.average({BLOCK: 3.0})
    assert average.mean[0] == pytest.approx(np.mean(values), abs=1e-6)
    assert average.mcse[0] == pytest.approx(np.std(values, ddof=1) / np.sqrt(len(values)), abs=1e-6)
