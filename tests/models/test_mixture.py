import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.models.mixture.model import Mixture
from cpm_dask.target import Stage
from tests import problems
from tests.statistical import ROOT, assert_estimates, assert_evidence, reference, run_pairs, z_score

SLOW = pytest.mark.slow  # Compiling the conditional sweep takes a while, too.


@pytest.mark.parametrize("rows", [1, 7, 100, 2500])
@pytest.mark.parametrize("components", [1, 2, 3, 64])
def test_the_cached_likelihood_is_the_formula_before_and_after_moves(components, rows):
    rng = np.random.default_rng(1)
    y = 1e3 + 4 * rng.standard_normal(rows)
    model = Mixture(y, components, sd=0.5, bounds=(900, 1100))
    particles = model.draw_prior(rng, 139 if rows < 100 else 20)  # Past one block, and within.

    for _ in range(2):
        means = model.statistics(particles)[:, :components]
        terms = stats.norm.logpdf(y[:, None, None], means, 0.5) - np.log(components)
        assert particles[:, 0] == pytest.approx(special.logsumexp(terms, axis=2).sum(0), rel=1e-11)
        model.move(rng, particles, Stage(1e-4, 5, model.fit_proposal(rng, particles, 1e-4)))


@pytest.mark.parametrize("name", ["mixture", "faithful"])
@pytest.mark.parametrize("rho", [pytest.param(0, marks=SLOW), pytest.param(0.5, marks=SLOW), 1])
def test_it_agrees_with_quadrature(name, rho):
    model, truth = problems.mixture(name)
    pairs = run_pairs(model, 100, seed=1, particles=128, pimh_probability=rho, length=12)
    assert_estimates(pairs, truth)
    assert_evidence(pairs, reference(name)["log_evidence"]["mean"])


@pytest.mark.parametrize(
    ("rho", "count"),
    [(1, 600), pytest.param(1, 20_000, marks=SLOW), pytest.param(0.5, 4000, marks=SLOW)],
)
def test_no_bias_with_four_particles(rho, count):
    model, truth = problems.mixture()
    settings = {"burn_in": 0, "length": 0, "lag": 1, "final_moves": 0, "adapt_correlation": 0.3}
    pairs = run_pairs(model, count, seed=1, particles=4, pimh_probability=rho, **settings)
    assert_estimates(pairs, truth)
    assert (
        z_score(
            [pair.trace[0, 0, 0] for pair in pairs], reference("mixture")["log_evidence"]["mean"]
        )
        < -8
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"components": 1}, {"components": 3}, {"proposal": "unit"}, {"coupling": "faithful"}],
    ids=str,
)
def test_its_moves_keep_the_posterior(options):
    assert cpm.check_move(problems.mixture(**options)[0]) < 6


@SLOW
def test_the_compiled_sweep_is_the_plain_one(monkeypatch):
    spec = cpm.adapt(problems.mixture()[0], seed=1, particles=12, pimh_probability=0, length=30)
    compiled = cpm.run_pair(spec, 0)
    monkeypatch.setattr(Mixture, "compiled_sweep", lambda *arguments: None)
    np.testing.assert_allclose(cpm.run_pair(spec, 0).trace, compiled.trace, rtol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, np.nan],), "row"),
        (([],), "empty|no "),
        ((np.ones((3, 2)),), "one column"),
        (([1.0], 0), "at least 1"),
        (([1.0], 2, -1.0), "positive"),
        (([1.0], 2, 1.0, (3, 3)), "lower first"),
        (([54.0, 80.0],), "far outside"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(cpm.InputError, match=message):
        Mixture(*arguments)


@SLOW
def test_the_kernels_are_right_with_no_wide_vectors_and_no_fused_multiplication(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    files = [__file__, ROOT / "tests" / "numerics" / "test_exp_log.py"]
    command = [sys.executable, "-m", "pytest", *files, "-k", "exp_log or cached_likelihood"]
    done = subprocess.run(command, env=os.environ | generic, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "20 passed" in done.stdout
