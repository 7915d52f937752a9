"""Every view leads with the verdict, and marks doubtful rows."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import cpm_dask as cpm
from cpm_dask.cli.main import main
from tests.views.samples import quietly


@pytest.fixture(scope="module")
def doubted(client, tmp_path_factory):
    statistics = {
        "atom": lambda p: np.maximum(p["x"] + 0.5, 0),
        "never": lambda p: p["x"] > 9,
        "wild": lambda p: np.exp(12 * p["x"]),
        "many": lambda p: p["x"][:, None] + np.arange(256),
    }
    model = cpm.Model({"x": stats.norm(0, 2)}, lambda p: -3 / 8 * p["x"] ** 2, statistics)
    store = tmp_path_factory.mktemp("run") / "run.zarr"
    return quietly(model, client, store, pairs=16, particles=128)


def test_the_text_and_the_notebook_lead_with_it(doubted, result):
    assert (result.trusted, doubted.trusted, doubted.unbiased) == (True, False, True)
    assert list(doubted.doubtful) == ["never", "wild"]
    assert repr(result).startswith("Trusted")
    for shown in (repr(doubted), repr(doubted.summary())):
        assert shown.startswith("Not trusted: only 2 marked rows in doubt")
        assert "rare_event" in next(row for row in shown.splitlines() if row.startswith("never"))
    page = doubted._repr_html_()
    assert page.index("Not trusted") < page.index(doubted.name)
    assert '<span class="chip doubt">rare_event</span>' in page


def test_the_exports_and_the_store_hold_it(doubted, tmp_path):
    doubted.to_csv(tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv", index_col=0)
    assert not table["trusted"].any()
    assert table["doubt"].dropna().to_dict() == doubted.doubtful
    assert doubted.to_xarray().attrs["trusted"] == 0
    assert xr.open_zarr(doubted.store, chunks=None).attrs["trusted"] is False


def test_strict_has_an_exit_code_of_its_own(doubted, result):
    def invoke(run, *flags):
        return CliRunner().invoke(main, ["summary", run.store, "--json", *flags])

    assert (invoke(doubted).exit_code, invoke(result, "--strict").exit_code) == (0, 0)
    done = invoke(doubted, "--strict")
    assert (done.exit_code, json.loads(done.stdout)["trusted"]) == (3, False)


def test_no_credible_bound_is_missing(doubted):
    table = doubted.credible_intervals()
    assert np.isfinite(table.to_numpy()).all()
    assert table.loc["atom", "credible_lower"] == 0
    assert "many[255]" in table.attrs["approximate"]
    lower, _, upper = table.loc["many[255]"] - 255
    assert lower < -1.96 < 1.96 < upper
    assert doubted.histogram("atom").query("left == right")["left"].tolist() == [0]
