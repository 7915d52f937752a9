"""A store takes few inodes and few requests, and packing its pairs never loses one."""

import shutil
from collections import Counter

import numpy as np
import pytest
import xarray as xr

import cpm_dask as cpm
from cpm_dask.store import format, pair_files
from cpm_dask.store.location import Location
from cpm_dask.store.reader import StoreReader
from tests.processes import ObjectStore
from tests.store.stores import SCHEDULE, Writing


def assert_whole(location, writing):
    reader, indices = StoreReader(location), sorted(writing.pairs)
    records = [record for _, record, _ in reader.records()]
    np.testing.assert_array_equal(records, [writing.records[index] for index in indices])
    cells = [writing.pairs[index].summary[4:] for index in indices]
    np.testing.assert_array_equal(reader.histograms(indices), cells)


def test_a_pair_takes_one_inode_and_xarray_reads_it(tmp_path):
    Writing(Location(tmp_path / "two")).add(2).close()
    writing = Writing(Location(tmp_path / "many")).add(59)
    writing.finish(writing.begin(), steps=SCHEDULE.max_steps)
    writing.close()
    two, many = (len(list((tmp_path / name).rglob("*"))) for name in ("two", "many"))
    assert many - two == 58 + SCHEDULE.pairs_with_points - 2
    assert two <= 135

    pairs = xr.open_zarr(tmp_path / "many", group="pairs", chunks=None)
    np.testing.assert_array_equal(pairs["record"], list(writing.records.values()))
    np.testing.assert_array_equal(pairs["trace"][59], writing.pairs[59].trace)
    np.testing.assert_array_equal(pairs["histogram"][7], writing.pairs[7].summary[4:])


def test_a_driver_may_be_killed_after_any_write_or_removal(tmp_path, monkeypatch):
    writing = Writing(Location(tmp_path / "run")).add(2)
    writing.write_blocks(everything=True)  # As an earlier driver would, whose chunks are kept.
    writing.add(2).heartbeat()
    for index in (0, 1):
        writing.record_buffer.add(writing.records[index], is_written=True)
    moments = []

    def copying(change):
        def changed(key, *data):
            change(key, *data)
            if key.startswith(("pairs/", "run/pair-", "lane/c", "marker/c")):
                moments.append(shutil.copytree(tmp_path / "run", tmp_path / str(len(moments))))

        return changed

    for name in ("write", "delete"):
        monkeypatch.setattr(writing.held, name, copying(getattr(writing.held, name)))
    writing.write_blocks(everything=True)
    assert len(moments) == 6
    for moment in moments:
        assert_whole(Location(moment), writing)


def test_a_reader_follows_pairs_that_are_packed_under_it(tmp_path, monkeypatch):
    writing = Writing(Location(tmp_path)).add(3)
    writing.heartbeat()
    read_many = pair_files.read_many

    def pack_first(*arguments):
        monkeypatch.setattr(pair_files, "read_many", read_many)
        writing.write_blocks(everything=True)
        return read_many(*arguments)

    monkeypatch.setattr(pair_files, "read_many", pack_first)
    assert_whole(writing.location, writing)


def test_only_unfinished_pairs_keep_files_once_the_run_has_ended(tmp_path):
    writing = Writing(Location(tmp_path)).add(3)
    writing.write_blocks(everything=True)
    late = writing.begin()
    for index in (1, late):  # Attempts that were cancelled, and committed all the same.
        writing.writer.commit(writing.pairs[1], writing.records[1])
        writing.writer.save_checkpoint(index, b"progress")
    shutil.copy(tmp_path / format.pair_key(1), tmp_path / format.pair_key(late))
    writing.close()
    assert sorted(path.name for path in tmp_path.glob("run/*-*.bin")) == [
        "checkpoint-3.bin",
        "pair-3.bin",
    ]
    assert_whole(writing.location, writing)


@pytest.mark.slow
def test_a_pair_costs_eleven_requests_on_s3_and_no_listing(tmp_path):
    with ObjectStore(tmp_path) as server:

        def requests(pairs):
            before, url = Counter(server.requests), f"s3://bucket/{pairs}.zarr"
            writing = Writing(Location(url, server.options))
            for index in range(pairs):  # What a worker's task does.
                assert writing.writer.recommit(index, 0, 0.0) is None
                assert writing.writer.load_checkpoint(index) is None
                writing.add(1)
            writing.close()
            assert len(cpm.load(url, storage_options=server.options).histogram("a")) > 0
            return Counter(server.requests) - before

        few = requests(2)
        with_draws = SCHEDULE.pairs_with_points - 2
        expected = {"GET": 80 + 2 * with_draws, "PUT": 20 + with_draws, "DELETE": 10}
        assert requests(12) - few == expected
        assert few["LIST"] < 10
