"""Which fit's work goes out next, with no cluster and no clock."""

from collections import Counter
from types import SimpleNamespace

import pytest

from cpm_dask.analysis.fits import Piece, Plan, Standing
from cpm_dask.service.fit_messages import Beginning
from cpm_dask.service.scheduler.fit_queue import FitQueue, OpenFit
from cpm_dask.settings import Goal


def adapted(rate=1.0, pair_seconds=0.1, wanted=0):
    plan = Plan(SimpleNamespace(pair_seconds=pair_seconds), b"", "", rate)
    return OpenFit(plan, [], Standing(wanted))


def test_a_budget_goes_to_the_fits_that_need_it():
    queue, given = FitQueue(Goal(budget=100), 2, 100), Counter()
    queue.add(0, adapted(rate=1000))
    queue.add(1, adapted(rate=100))
    for _ in range(110):
        number, order = queue.next(2, 100)
        given[number] += order.given
    assert given[1] / given[0] == pytest.approx(10, rel=0.15)


def test_no_lane_opens_that_could_not_end_in_time():
    queue = FitQueue(Goal(budget=100), 1, 100)
    queue.add(0, adapted(pair_seconds=2))
    assert queue.next(1, 5) is None


def test_a_long_count_is_cut_into_pieces_that_go_before_new_fits():
    queue = FitQueue(Goal(pairs=12), 2, float("inf"))
    queue.unadapted.append(1)
    queue.add(0, adapted(pair_seconds=1, wanted=12))
    *pieces, (last, order) = iter(lambda: queue.next(4, float("inf")), None)
    assert [sequel.indices for _, sequel in pieces] == [range(5), range(5, 10), range(10, 12)]
    assert (last, type(order)) == (1, Beginning)


def test_a_lane_that_was_cut_off_goes_first_and_is_owed_until_it_has_run():
    queue, cut = FitQueue(Goal(budget=100), 2, 100), adapted(rate=1e6)
    cut.pieces, cut.standing = [Piece("", 0, 5.0, None)], Standing(is_cut=True)
    queue.add(0, OpenFit(adapted().plan, cut.pieces.copy(), Standing()))
    queue.add(1, cut)
    number, order = queue.next(1, 100)
    assert (number, order.lane, cut.standing.is_cut, queue.next(1, 100)[0]) == (1, 1, True, 0)
    cut.add(Piece("", order.lane, order.given, None))
    assert not cut.standing.is_cut
