"""Whatever becomes of a store, and at whichever moment, its writers change no other."""

import shutil
from contextlib import suppress

import fsspec
import pytest

import cpm_dask as cpm
from cpm_dask.store import files, format, run_writer
from cpm_dask.store.location import Location
from cpm_dask.store.reader import StoreReader
from cpm_dask.store.run_writer import RunWriter
from tests.processes import ObjectStore
from tests.store.stores import Writing, contents, make_pair, record_of


def commit(writing, index=0):
    pair = make_pair(writing.statistics, index, scale=9.0)
    writing.writer.commit(pair, record_of(pair))


def recommit(writing):
    if writing.writer.recommit(0, 7, 7.0) is None:
        commit(writing)


CHANGES = {
    "commit": commit,
    "recommit": recommit,
    "checkpoint": lambda writing: writing.writer.save_checkpoint(5, b"old"),
    "heartbeat": Writing.heartbeat,
    "adaptation": lambda writing: writing.run_writer.save_adaptation(b"old", writing.statistics),
    "pack": lambda writing: writing.write_blocks(everything=True),
    "delete": lambda writing: writing.run_writer.location.delete(format.pair_key(0)),
    "discard": lambda writing: writing.run_writer.discard(),
}


def remove(location):
    fsspec.core.url_to_fs(str(location), **location._options)[0].rm(str(location), recursive=True)


def replace(location):
    remove(location)
    return Writing(Location(str(location), location._options), nonce="later").add(1)


def resume(location):
    RunWriter.take_over(StoreReader(location))


FATES = {"removed": remove, "replaced": replace, "resumed": resume}


@pytest.fixture(autouse=True)
def no_wait_for_a_dead_driver(monkeypatch):
    monkeypatch.setattr(run_writer, "SILENCE", 0.0)


@pytest.fixture(params=["memory", pytest.param("s3", marks=pytest.mark.slow)])
def remote(request, tmp_path):
    if request.param == "s3":
        with ObjectStore(tmp_path) as server:
            yield Location("s3://bucket/run.zarr", server.options)
    else:
        yield Location(f"memory://{tmp_path}/run.zarr")


def just_before(monkeypatch, owner, methods, event):
    """Let something happen once, between a proof and the change that it allowed."""
    pending = [event]
    # A request that went side by side would land in the middle of the event.
    monkeypatch.setattr("cpm_dask.store.location._REQUESTS_AT_ONCE", 1)

    def delayed(change):
        def changed(*arguments, **options):
            if pending:
                pending.pop()()
            return change(*arguments, **options)

        return changed

    for method in methods:
        monkeypatch.setattr(owner, method, delayed(getattr(owner, method)))


@pytest.mark.parametrize("fate", FATES.values(), ids=FATES)
@pytest.mark.parametrize("scheme", ["file", "memory"])
def test_an_old_writer_changes_nothing(tmp_path, scheme, fate):
    location = Location(f"{scheme}://{tmp_path}/run.zarr")
    old = Writing(location).add(1)
    fate(location)
    before = contents(location)
    for name, change in CHANGES.items():
        with pytest.raises(cpm.StoreError, match=r"disappeared|no longer this|taken over"):
            change(old)
        assert contents(location) == before, name
    assert location.exists() == (fate is not remove)


@pytest.mark.slow
@pytest.mark.parametrize("fate", FATES.values(), ids=FATES)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_on_a_disk_no_change_slips_in_after_its_proof(tmp_path, monkeypatch, change, fate):
    location, before = Location(tmp_path / "run.zarr"), []
    old = Writing(location).add(1)

    def event():
        fate(location)
        before.append(contents(location))

    just_before(monkeypatch, files.LocalFiles, ("write", "delete"), event)
    with suppress(cpm.StoreError):  # A removal of what is not there is no error.
        change(old)
    assert [contents(location)] == before
    assert location.exists() == (fate is not remove)


def test_an_object_on_its_way_does_not_bring_a_removed_store_back(remote, monkeypatch):
    for name in ("commit", "checkpoint", "heartbeat"):
        old = Writing(remote)
        with monkeypatch.context() as patch:
            just_before(patch, files.RemoteFiles, ("write", "create"), lambda: remove(remote))
            with pytest.raises(cpm.StoreError, match="disappeared"):
                CHANGES[name](old)
        assert contents(remote) == {}


def test_an_object_on_its_way_replaces_none_in_a_later_store(remote, monkeypatch):
    old, before = Writing(remote), []

    def event():
        before.append(contents(replace(remote).location))

    just_before(monkeypatch, files.RemoteFiles, ("write", "create"), event)
    with pytest.raises(cpm.StoreError, match="no longer this run's"):
        commit(old)
    assert [contents(remote)] == before


def test_a_file_from_another_store_is_never_taken_up(tmp_path):
    old, later = Writing(Location(tmp_path / "old")), Writing(Location(tmp_path / "b"), nonce="b")
    commit(old, 3)
    old.writer.save_checkpoint(4, b"old")
    for key in (format.pair_key(3), format.checkpoint_key(4), format.STATE):
        shutil.copy(tmp_path / "old" / key, tmp_path / "b" / key)
    assert later.writer.recommit(3, 0, 0.0) is None
    assert later.writer.load_checkpoint(4) is None
    with pytest.raises(cpm.StoreError, match="is another run's"):
        cpm.load(tmp_path / "b")


@pytest.mark.parametrize("fate", [remove, replace])
def test_a_resume_claims_only_the_store_that_it_read(tmp_path, fate):
    location = Location(tmp_path / "run.zarr")
    Writing(location)
    seen = StoreReader(location)
    fate(location)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(cpm.StoreError):
        RunWriter.take_over(seen)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_result_reads_nothing_from_a_later_store(tmp_path):
    location = Location(tmp_path / "run.zarr")
    Writing(location).add(1).close()
    result = cpm.load(str(location))
    assert len(result.pairs()) == 1
    replace(location).close()
    for read in (result.draws, result.pair_estimates, result.credible_intervals):
        with pytest.raises(cpm.StoreError, match="no longer this run's"):
            read()
    with pytest.raises(cpm.StoreError, match="no longer this run's"):
        result.trace(0)
