"""A store's pickles are loaded only by the source that wrote them. Anything can read it."""

import json
import shutil

import pytest

import cpm_dask as cpm
from tests.release.test_stores import unpack


def test_an_earlier_release_is_named(client, tmp_path):
    store = unpack("format-1-model", tmp_path)
    before = cpm.load(store).to_dict()
    with pytest.raises(cpm.StoreError, match=r"^[^\n]*install cpm-dask==0\.1\.0[^\n]*$"):
        cpm.resume(store, pairs=99, client=client)
    assert cpm.load(store).to_dict() == before


def test_another_build_of_this_release_is_named(client, calm_result, store):
    shutil.copytree(calm_result.store, store)
    state = json.loads((file := store / "run" / "state.json").read_text())
    state["versions"]["source"] = "edited"
    file.write_text(json.dumps(state))
    with pytest.raises(cpm.StoreError, match="install its build with source edited"):
        cpm.resume(store, pairs=99, client=client)
    assert cpm.load(store).to_dict() == calm_result.to_dict()
