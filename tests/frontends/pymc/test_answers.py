"""Real PyMC models, through real workers."""

import math
from unittest.mock import ANY

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile import ops
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.numerics.data_digest import data_digest
from tests.frontends.imported import data
from tests.frontends.imported.answers import PAIRS, assert_agrees, closed_form, run
from tests.frontends.pymc.models import MODELS
from tests.processes import StockCluster, command

pytestmark = pytest.mark.extras
ORDERED = pm.distributions.transforms.ordered


@pytest.mark.parametrize("name", MODELS)
def test_a_model_agrees_with_its_independent_answer(name, client):
    model = cpm.from_pymc(MODELS[name]())
    # The GP's pairs vary the most, and 16 of them do not always reach the precision that is asked.
    result = run(model, client, 3 * PAIRS if name == "latent_gp" else PAIRS)
    assert_agrees(result, model, name.replace("schools_centred", "schools"))
    assert (result.no_evidence is not None) == (name == "logistic")
    assert math.isnan(result.log_evidence.mean) == (name == "logistic")


def test_a_prior_alone_has_an_evidence_of_one_under_every_kind_of_transform(client):
    with pm.Model() as prior:
        pm.Dirichlet("simplex", [1, 2, 3])
        pm.Normal("ordered", shape=3, transform=ORDERED, initval=[-1, 0, 1])
        pm.Exponential("ordered_positive", 1, shape=2, transform=ORDERED, initval=[1, 2])
        scale = pm.LogNormal("scale", 0, 0.3)
        pm.ZeroSumNormal("zero_sum", sigma=scale, shape=3)
        pm.StudentT("child", nu=10, mu=1, sigma=scale)
        pm.Uniform("below", 0, scale)
        pm.VonMises("angle", 0, 1)
        pm.Poisson("count", 3)
        pm.Categorical("label", [0.2, 0.3, 0.5])
    scale = stats.lognorm(0.3).mean()
    truth = closed_form(
        0.0, simplex=np.arange(1, 4) / 6, ordered=np.arange(-1, 2) * 1.5 / math.sqrt(math.pi),
        ordered_positive=[0.5, 1.5], scale=scale, zero_sum=np.zeros(3), child=1, below=scale / 2,
        angle=0, count=3, label=1.3,
    )  # fmt: skip
    # The count moves by a random walk, which takes more pairs to reach the precision that is asked.
    assert_agrees(run(model := cpm.from_pymc(prior), client, 4 * PAIRS), model, truth)


def test_a_potential_counts_and_an_operation_in_python_travels(client):
    wrap = getattr(ops, "wrap_py", None) or ops.as_op

    @wrap(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def black_box(x):
        return np.asarray(-0.5 * (x - 2) ** 2)

    with pm.Model() as built:
        pm.Potential("outside", black_box(pm.Normal("x")))
    model = cpm.from_pymc(built)
    result = cpm.estimate(model, pairs=PAIRS, particles=512, seed=1, client=client, progress=False)
    assert_agrees(result, model, closed_form(x=1))
    assert 'Potential "outside"' in result.no_evidence


def test_names_dims_and_data_are_the_models_own():
    built = MODELS["schools"]()
    model = cpm.from_pymc(built)
    assert model.names[:3] == ("mu", "tau", "z[A]")
    assert model.describe() == {
        "kind": "model",
        "parameters": {"mu": [], "tau": [], "z": [8]},
        "derived": {"theta": [8]},
        "dims": {"z": ["school"], "theta": ["school"]},
        "coords": {"school": data.SCHOOLS.names},
        "observed": data_digest(data.SCHOOLS.y),
        "signature": ANY,
    }
    with pytest.raises(cpm.InputError, match="from_pymc"):
        cpm.adapt(built)


def test_separation_under_a_flat_prior_is_an_error_and_a_huge_deterministic_a_warning(client):
    x = np.linspace(-1, 1, 20)
    with pm.Model() as built:
        slope = pm.Flat("slope")
        pm.Bernoulli("y", logit_p=pm.Normal("level") + slope * x, observed=x > 0)
        pm.Deterministic("curve", slope * np.arange(50_000))
    with pytest.warns(UserWarning, match='leaves out "curve"'):
        model = cpm.from_pymc(built)
    with pytest.raises(cpm.ModelError, match=r'improper.*"slope"'):
        run(model, client)


UNSUPPORTED = {
    "minibatches": lambda: pm.Normal("odd", pm.Normal("m"), observed=[1.0, 2], total_size=9),
    "Simulator": lambda: pm.Simulator(
        "odd", lambda rng, m, size: rng.normal(m, size=size), pm.Normal("m"), observed=[1.0, 2]
    ),
    "positive probability": lambda: pm.Censored("odd", pm.Normal.dist(), lower=0, upper=None),
    "fixed sum": lambda: pm.Multinomial("odd", 5, [0.5, 0.5]),
    "random draw": lambda: pm.Deterministic("odd", pm.Normal.dist(pm.Normal("m"))),
    "no log density": lambda: pm.CustomDist("odd", random=lambda rng, size: rng.normal(size=size)),
    "-inf or NaN": lambda: pm.Poisson("odd", pm.HalfNormal("m"), observed=[-1]),
}


@pytest.mark.parametrize("reason", UNSUPPORTED)
def test_what_cannot_be_supported_is_refused_by_name(reason):
    with pm.Model() as built:
        UNSUPPORTED[reason]()
    with pytest.raises(cpm.ModelError, match=f'"odd".*{reason}'):
        cpm.from_pymc(built)


SCRIPT = """
import pymc as pm
with pm.Model() as model:
    pm.Binomial("y", 10, pm.Beta("p", 2, 3), observed=7)
"""


def test_the_command_line_compiles_once_and_resumes_on_threads_without_the_file(tmp_path):
    script, cache = tmp_path / "coin.py", {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    script.write_text(SCRIPT)
    flags = "--pairs", "10", "--seed", "1", "--workers", "2", "--dashboard-address", "127.0.0.1:0"
    with command(
        tmp_path, "run", "coin.py:model", "--store", "coin.zarr", *flags, **cache
    ) as first:
        first.finish()
        assert "Compiling the model's gradient" in first.log
    assert len(list(tmp_path.glob("cache/*/*.code"))) == 3
    script.unlink()
    # This worker has a cache of its own, as another machine would.
    with StockCluster(tmp_path, threads=2, XDG_CACHE_HOME=str(tmp_path / "other")) as cluster:
        result = cpm.resume(tmp_path / "coin.zarr", pairs=24, client=cluster.client, progress=False)
    found = result.to_dict()
    assert found["pairs"]["finished"] == 24
    assert abs(found["estimates"]["p"]["mean"] - 0.6) < 4 * found["estimates"]["p"]["mcse"]
    truth = math.log(120) + special.betaln(9, 6) - special.betaln(2, 3)
    assert abs(result.log_evidence.mean - truth) < 4 * result.log_evidence.mcse


def test_arviz_and_pymc_take_the_draws(client):
    import arviz
    import matplotlib
    import pandas as pd

    matplotlib.use("Agg")
    with pm.Model(coords={"day": pd.date_range("2020-01-01", periods=2)}) as built:
        mean = pm.Normal("mean", dims="day") + pm.Bernoulli("shift", 0.5)
        pm.Normal("y", mean, observed=[0.5, 2.0], dims="day")
    result = run(cpm.from_pymc(built), client)
    data, summary = result.to_arviz(), result.summary()
    found = arviz.summary(data).astype(float)
    assert (np.abs(found["mean"].to_numpy() - summary["mean"]) < 0.1 * summary["sd"]).all()
    arviz.plot_pair(data, var_names=["mean"])
    predicted = pm.sample_posterior_predictive(data, built, random_seed=1, progressbar=False)
    expected = result.expect({"y": lambda p: p["mean"] + p["shift"][:, None]})["mean"]
    means = predicted.posterior_predictive["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(means, expected, atol=0.1)  # Five standard errors.
