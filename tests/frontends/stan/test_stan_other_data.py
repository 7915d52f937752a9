"""`with_data`, `cross_validate` and a folder of data files, for Stan."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import cpm_dask as cpm
from cpm_dask.cli.main import main
from cpm_dask.frontends.stan import library
from tests.frontends.imported.other_data import assert_cross_validates, assert_fits_agree, data_set

pytestmark = pytest.mark.extras
PROGRAM = Path(__file__).with_name("regression.stan")
FIXED = {"K": 2, "extras": 0, "breaks": 0}


def keywords(data):
    return {"N": len(data["y"])} | {name: values.tolist() for name, values in data.items()}


@pytest.fixture(scope="module")
def model():
    return cpm.from_stan(PROGRAM, FIXED | keywords(data_set(0, 20)), normalised=True)


def test_any_count_of_rows_has_its_own_posterior(model, client, monkeypatch):
    monkeypatch.setattr(library, "lowered", None)
    assert_fits_agree(model, [data_set(1, 1), data_set(2, 7), data_set(3, 50)], client, keywords)


def test_cross_validation_gives_the_closed_form(model, client):
    assert_cross_validates(model, client, keywords)


@pytest.mark.parametrize(
    ("data", "message"),
    [({"Z": 1}, 'no data named "Z"'), ({"y": np.ones(3)}, "variable name=y"), ({"N": -1}, "N is")],
)
def test_data_that_do_not_fit_are_refused_by_name(model, data, message):
    with pytest.raises(cpm.InputError, match=message):
        model.with_data(**data)


def test_a_folder_gives_a_fit_for_each_file(tmp_path, scheduler_flags):
    (tmp_path / "a.json").write_text(json.dumps(FIXED | keywords(data_set(1, 5))))
    (tmp_path / "b.json").write_text(json.dumps(keywords(data_set(2, 5))))
    (tmp_path / "c.JSON").write_text("{")
    (tmp_path / "notes.txt").touch()
    flags = ["--data", tmp_path, "--pairs", 12, "--seed", 1, "--json", *scheduler_flags]
    outcome = CliRunner().invoke(main, list(map(str, ["run", PROGRAM, *flags])))
    fits = {fit["name"]: fit for fit in json.loads(outcome.stdout)["fits"]}
    assert list(fits) == ["b", "c", "a"]
    assert "variable name=K" in fits["b"]["warnings"][0]["message"]
    assert "is not JSON" in fits["c"]["warnings"][0]["message"]
    assert fits["a"]["pairs"]["finished"] == 12
