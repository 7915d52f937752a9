"""`--by COLUMN`, and the commands that read a store of many fits."""

import json
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import cpm_dask as cpm
from cpm_dask.cli.main import main
from cpm_dask.cli.table_options import DataFile

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(17, 3)).round(3), columns=[*"aby"])
FRAME.insert(1, "Site", ["07"] * 8 + ["7"] * 8 + ["<lone>"])
FLAGS = {"mixture": ["--column", "y"], "horseshoe": ["--response", "y"], "ggm": []}


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def read(tmp_path, monkeypatch):
    def read(kind, *flags, frame=FRAME):
        frame.to_csv(tmp_path / "data.csv", index=False)
        models, module = [], import_module(f"cpm_dask.cli.{kind}")
        monkeypatch.setattr(module, "run_model", lambda model, _: models.append(model))
        outcome = invoke("run", kind, tmp_path / "data.csv", *FLAGS[kind], *flags, "--pairs", 2)
        return models[0] if models else outcome.stderr

    return read


@pytest.mark.parametrize("kind", FLAGS)
def test_each_group_has_the_model_of_its_own_rows(kind, read):
    models, alone = read(kind, "--by", "site"), read(kind, frame=FRAME[8:16].drop(columns="Site"))
    assert list(models) == ["07", "7", "<lone>"]
    draws = [each.draw_prior(np.random.default_rng(1), 4) for each in (models["7"], alone)]
    np.testing.assert_array_equal(*draws)
    assert isinstance(models["<lone>"], cpm.InputError) == (kind != "mixture")


def test_mistakes_are_named(read):
    assert "--by cannot name it" in read("horseshoe", "--by", "y", "--exclude", "Site")
    assert '"region"' in read("ggm", "--by", "region")
    gap = FRAME.replace("<lone>", "")
    assert 'line 18, column "Site"' in read("ggm", "--by", "Site", "--copula", frame=gap)
    assert list(read("ggm", "--by", "Site", "--drop-missing", frame=gap)) == ["07", "7"]


def test_groups_that_are_spelled_alike_get_a_notice(tmp_path, capsys):
    (path := tmp_path / "data.csv").write_text("site,y\nnorth,1\nNorth,2\nnorth,3\n")
    assert DataFile(str(path), by="site").models(len) == {"north": 2, "North": 1}
    assert '"North" and "north" may be one level or two' in capsys.readouterr().err


@pytest.mark.slow
def test_from_a_table_to_a_summary_a_report_and_one_fits_predictions(tmp_path, scheduler_flags):
    FRAME.to_csv(data := tmp_path / "data.csv", index=False)
    flags = ["--by", "Site", "--pairs", 12, "--store", store := tmp_path / "run.zarr", "--strict"]
    ran = invoke("run", "horseshoe", data, *FLAGS["horseshoe"], *flags, *scheduler_flags)
    assert (ran.exit_code, "3 fits" in ran.stdout, "fit_failed" in ran.stdout) == (3, True, True)
    answer = json.loads(invoke("summary", store, "--json", "--csv", tmp_path / "all.csv").stdout)
    assert (answer["fits"][0]["name"], answer["fit_counts"]["failed"]) == ("<lone>", 1)
    assert invoke("report", store, "-o", tmp_path / "report.html").exit_code == 0
    assert "--fit among" in invoke("summary", store, "--draws", tmp_path / "draws.csv").stderr
    predicted = json.loads(invoke("predict", store, data, "--fit", "07", "--json").stdout)
    assert len(predicted["predictions"]) == len(FRAME)
