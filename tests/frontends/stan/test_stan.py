"""Stan programs, through CmdStan's compiler and real workers."""

import json
import math
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cpm_dask as cpm
from cpm_dask.frontends import description
from cpm_dask.frontends.stan.library import Output
from cpm_dask.frontends.stan.lowering import interpreter
from cpm_dask.frontends.stan.toolchain import find_toolchain
from tests.frontends.imported.answers import assert_agrees, closed_form, run
from tests.frontends.imported.regression import Regression
from tests.local import result_locally
from tests.processes import StockCluster, command

pytestmark = pytest.mark.extras
HERE = Path(__file__).parent
LINE = Regression()
DATA = {"N": 20, "K": 2, "X": LINE.x, "y": LINE.y, "extras": False, "breaks": 0}


def regression(normalised=False, **changes):
    return cpm.from_stan(HERE / "regression.stan", DATA | changes, normalised=normalised)


def test_every_block_is_estimated_with_its_elements_in_their_places(client, capfd):
    with pytest.warns(UserWarning, match='no value to some of "forgotten"'):
        model = regression(normalised=True, extras=1)
    printed = capfd.readouterr()
    assert (printed.out, "rows: 20\nbeta: [0,0]" in printed.err) == ("", True)
    fitted, spreads = LINE.x @ LINE.mean, np.einsum("ni,ij,nj->n", LINE.x, LINE.covariance, LINE.x)
    truth = closed_form(
        LINE.log_evidence + stats.norm.logcdf(1), beta=LINE.mean, fitted=fitted, rate=1.5,
        grid=[[10, 11, 12], [20, 21, 22]], rows=[[-1, -1.25, -1.5], [-2, -2.25, -2.5]],
        shares=np.arange(1, 4) / 6, cut=stats.truncnorm(-1, np.inf).mean(), replicate=fitted[0],
        log_lik=stats.norm.logpdf(LINE.y, fitted) - spreads / 2, count=3,
    )  # fmt: skip
    assert_agrees(result := run(model, client), model, truth)
    sds, draws = result.summary()["sd"], result.draws()
    assert sds["replicate"] == pytest.approx(math.sqrt(1 + spreads[0]), rel=0.02)
    assert sds["count"] == pytest.approx(math.sqrt(3), rel=0.02)
    assert (draws["count"].dtype, draws["grid"].shape[1:]) == (np.int64, (2, 3))
    assert result.to_dict() == result_locally(model, 16, seed=1).to_dict()


def test_the_gradient_is_that_of_the_density_in_the_engines_order():
    with warnings.catch_warnings(action="ignore"):
        joint = regression(extras=1).density.joint
    point = np.random.default_rng(0).uniform(0, 1, (1, 18))
    ahead, behind = (joint.log_density(point + step * np.eye(18)) for step in (1e-6, -1e-6))
    value, gradient = joint.value_and_gradient(point)
    np.testing.assert_allclose(gradient[0], (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(value, joint.log_density(point))


def test_simd_code_gives_stans_density_and_leaves_rejections_to_stan():
    with warnings.catch_warnings(action="ignore"):
        stan = regression(extras=1).density.joint.log_density_program.model
    points = np.random.default_rng(0).uniform(-2, 2, (50, 18))
    theirs = stan.evaluate(Output.GRADIENT, points)
    is_answered = np.isfinite(stan.lowered.codes[Output.GRADIENT](points)).all(axis=1)
    np.testing.assert_array_equal(is_answered, points[:, -1] >= -1)
    np.testing.assert_allclose(stan.evaluate_quickly(Output.GRADIENT, points), theirs, rtol=1e-10)


def test_simd_code_that_disagrees_with_stan_is_not_used(monkeypatch, caplog):
    monkeypatch.setitem(interpreter._FUNCTIONS, "std_normal_lpdf", lambda z: -0.5 * z * z)
    with warnings.catch_warnings(action="ignore"), caplog.at_level("INFO", "cpm_dask"):
        model = regression(extras=1, y=LINE.y + 1)
    assert model.density.joint.log_density_program.model.lowered.codes == []
    assert "the two disagree" in caplog.text


def test_a_mixtures_labellings_are_all_counted(client):
    y, counts = np.array([-20.5, -19.0, -21.0, 0.3, -0.8, 19.0, 21.5, 20.2, 20.0]), [3, 2, 4]
    data = {"prior": (3, 15.0), "N": len(y), "y": pd.Series(y), "unused": object()}
    result = run(cpm.from_stan(str(HERE / "mixture.stan"), data, normalised=True), client)
    groups = np.split(y, np.cumsum(counts)[:-1])
    level = sum(stats.multivariate_normal(0 * g, np.eye(len(g)) + 225).logpdf(g) for g in groups)
    level += special.gammaln(np.add(counts, 2)).sum() - special.gammaln(15) + special.gammaln(6)
    rows, (evidence, error) = result.summary(), result.log_evidence
    assert result.trusted
    assert 'components in "w" and "mu" are exchangeable' in result.to_dict()["notices"][0]
    assert abs(evidence - level - math.log(6)) < 4.5 * error
    assert rows.at["both:1", "mean"] == pytest.approx(math.exp(-1), rel=1e-6)
    highest = rows.loc["both:2.real"]
    assert abs(highest["mean"] - groups[2].sum() / (4 + 1 / 225)) < 4.5 * highest["mcse"]


@pytest.mark.parametrize("most_derived", [5000, 10])
def test_loo_agrees_with_its_closed_form_even_if_log_lik_is_left_out(most_derived, monkeypatch):
    monkeypatch.setattr(description, "MOST_DERIVED", most_derived)
    with warnings.catch_warnings(action="ignore"):
        model = regression()
    result = result_locally(model, 12, seed=1)
    assert "normalised=True" in result.no_evidence
    data = result.to_arviz(model)
    assert ("log_lik" in data["posterior"]) == (most_derived > 10)
    assert list(data["observed_data"].data_vars) == ["y"]
    np.testing.assert_array_equal(data["constant_data"]["X"], LINE.x)
    LINE.assert_loo(data)


def test_the_command_line_prints_clean_json(tmp_path, scheduler_flags):
    plain = {name: np.asarray(value).tolist() for name, value in DATA.items()}
    (tmp_path / "data.json").write_text(json.dumps(plain), encoding="utf-16")
    shutil.copy(HERE / "regression.stan", tmp_path)
    process = command(
        tmp_path, "run", "regression.stan", "--data", "data.json", "--normalised", "--ess", 500,
        "--var-names", "beta,count", "--seed", 1, "--json", *scheduler_flags,
    )  # fmt: skip
    answer = json.loads(process.finish())
    assert list(answer["estimates"]) == ["beta[0]", "beta[1]", "count"]
    assert min(row["ess"] for row in answer["estimates"].values()) > 500
    found = answer["log_evidence"]
    assert abs(found["mean"] - LINE.log_evidence) < 4.5 * found["mcse"]


def test_a_worker_with_no_cmdstan_is_left_out_with_the_reason(tmp_path):
    model, words = regression(), "conda install -c conda-forge cmdstan"
    with (
        StockCluster(tmp_path, CMDSTAN=str(tmp_path)) as cluster,
        pytest.raises(cpm.CpmError, match=words),
    ):
        run(model, cluster.client)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"N": -1}, "N is -1, but must be greater than or equal to 0"),
        ({"N": 19}, r"mismatch in dimension.*variable name=X"),
        ({"K": 1.5}, "int variable contained non-int values"),
        ({"K": 2**40}, "K"),
        ({"y": [[1.0], [2.0, 3.0]]}, '"y" must be a number, or a full rectangular array'),
        ({"y": np.ma.masked_less(LINE.y, 0)}, '"y" must be a number'),
        ({"y": np.full(20, np.nan)}, "wherever it was tried.*Random variable.* is nan"),
        ({"breaks": 1}, r"index 3 out of range.*'regression.stan', line 38"),
    ],
)
def test_bad_data_get_stans_own_message(changes, words):
    with warnings.catch_warnings(action="ignore"), pytest.raises(cpm.InputError, match=words):
        regression(**changes)


@pytest.mark.parametrize(
    ("program", "data", "words"),
    [
        ("parameters { real x } model { }", {}, r"Syntax error in 'model.stan', line 1"),
        ("parameters { real x; } model { x ~ nromal(0, 1); }", {}, "nromal"),
        ("generated quantities { real x = 1; }", {}, "no parameter"),
        ("absent.stan", {}, "Cannot read absent.stan"),
        (3, {}, "a path or a program's text"),
        (HERE / "regression.stan", HERE / "sum.stan", "sum.stan is not JSON"),
        (HERE / "regression.stan", [1, 2], "must map names to values"),
        (HERE / "regression.stan", {}, "variable does not exist.*variable name=N"),
    ],
)
def test_a_bad_program_or_file_is_refused(program, data, words):
    with pytest.raises(cpm.InputError, match=words):
        cpm.from_stan(program, data)


def test_cmdstan_is_sought_in_the_usual_places(monkeypatch, tmp_path):
    monkeypatch.delenv("CMDSTAN", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("CONDA_PREFIX", str(tmp_path / "conda"))
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    with pytest.raises(cpm.ModelError, match="conda install -c conda-forge cmdstan"):
        cpm.from_stan("parameters { real x; }")
    for home in (".cmdstan/cmdstan-2.9.0", ".cmdstan/cmdstan-2.36.0", "conda/bin/cmdstan"):
        (tmp_path / home / "bin").mkdir(parents=True)
        (tmp_path / home / "bin/stanc").touch()
        assert find_toolchain().home == (tmp_path / home).resolve()
