"""One seed of every trap. `make coverage` and `make bench` run twenty."""

import numpy as np
import pytest
from scipy import stats

import cpm_dask as cpm
from tests.benchmarks import suite
from tests.benchmarks.calibration.peers import WRONG
from tests.benchmarks.calibration.runs import runs_of

#: With no budget, these variants take minutes. Their kinds are here all the same.
LENGTHY = {"inclusion", "overlapping_labels"}
EVERY = [
    pytest.param(name, marks=pytest.mark.slow)
    for name in suite.TRAPS | suite.HARD
    if name not in LENGTHY
]
EVERY += [pytest.param(name, marks=pytest.mark.extras) for name in suite.HARD_IMPORTED]


@pytest.mark.parametrize("name", EVERY)
def test_a_trap_is_right_and_trusted(name):
    run = next(runs_of(suite.PROBLEMS[name](), seed=1, pairs=14))
    if name == "short_chain":  # Its settings leave no way to be right.
        assert not run.trusted
    else:
        assert run.warnings == ()
        assert run.largest_z < WRONG, run.worst


@pytest.mark.parametrize(
    ("name", "notice"),
    [
        pytest.param("sampled_labels", 'sort each draw by "mu"', marks=pytest.mark.slow),
        pytest.param("bearings", '"phase" meet', marks=pytest.mark.slow),
        pytest.param("separation", '"slope" has no interval', marks=pytest.mark.slow),
        pytest.param("pymc_labels", "all 6 labellings", marks=pytest.mark.extras),
    ],
)
def test_through_workers_with_its_notice(name, notice, client):
    problem = suite.PROBLEMS[name]()
    result = cpm.estimate(problem.model, pairs=24, seed=2, client=client, progress=False)
    found = result.to_dict()
    assert result.trusted
    assert any(notice in each for each in found["notices"])
    assert tuple(result.doubtful) == problem.without_mean
    assert (
        max(map(abs, [*problem.z_scores(found).values(), problem.evidence_z_score(found)])) < WRONG
    )
    if "labels" in name:  # The notice's advice.
        table = result.expect({"sorted": lambda p: np.sort(p["mu"], axis=1)})
        assert (np.diff(table["mean"]) > 2).all()


def _checked(x):
    if np.any(x < 0):
        raise ValueError("math domain error")
    return -x


@pytest.mark.parametrize(
    "make",
    [
        lambda: cpm.Model({"x": stats.norm(3)}, lambda p: _checked(p["x"])),
        lambda: cpm.Model({"x": stats.norm()}, lambda p: _checked(p["x"]), vectorized=False),
        lambda: cpm.from_density(lambda p: _checked(p["x"]), {"x": 1.0}),
    ],
    ids=["far in the prior's tail", "one draw at a time", "a bare density"],
)
def test_a_likelihood_that_raises_outside_its_domain_is_told_to_return_minus_infinity(make):
    with pytest.raises(cpm.ModelError, match=r"(?s)math domain error.*return -inf there"):
        cpm.adapt(make(), seed=1)
