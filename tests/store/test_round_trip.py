"""Whatever is written, in whatever order, is what is read."""

import json
import tempfile
from unittest import mock

import numpy as np
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cpm_dask as cpm
from cpm_dask.analysis.lane_rule import Failure, Roster
from cpm_dask.analysis.run_state import RunState
from cpm_dask.store import format, run_writer
from cpm_dask.store.location import Location
from cpm_dask.store.reader import StoreReader
from cpm_dask.store.record_buffer import RecordBuffer
from tests.statistical import ROOT
from tests.store.stores import SCHEDULE, Writing, make_pair, make_state, make_statistics, record_of

names = st.lists(
    st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0"), min_size=1),
    min_size=1,
    max_size=3,
    unique=True,
)


def assert_reads_back(writing):
    reader = StoreReader(writing.location)
    read = {index: record for index, record, _ in reader.records()}
    assert list(read) == sorted(writing.records)
    for index, record in read.items():
        np.testing.assert_array_equal(record, writing.records[index])
    return reader


@settings(max_examples=8, phases=[Phase.generate])  # Shrinking whole stores takes minutes.
@given(names, st.integers(0, 1), st.integers(0, 9), st.data())
def test_any_history_reads_back_exactly(names, binned, count, data):
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(format, "BLOCK_PAIRS", 4),
        mock.patch.object(run_writer, "_LEAST_TRACE_VALUES", 0),  # So that some take many chunks.
    ):
        writing = Writing(Location(folder), names, binned=binned)
        order = data.draw(st.permutations([writing.begin() for _ in range(count)]))
        for index in order[data.draw(st.integers(0, 2)) :]:
            steps = data.draw(st.sampled_from([0, 3, 13, 14, SCHEDULE.max_steps]))
            writing.finish(index, steps=steps, scale=data.draw(st.sampled_from([1e-300, 1, 1e70])))
            writing.write_blocks()
        writing.heartbeat()
        assert_reads_back(writing)

        reader = assert_reads_back(writing.close())
        dataset = xr.open_zarr(folder, chunks=None)
        assert dataset["statistic"].values.tolist() == names
        assert np.flatnonzero(dataset["marker"].notnull()).tolist() == sorted(writing.pairs)
        for index, pair in writing.pairs.items():
            np.testing.assert_array_equal(reader.trace(index, len(pair.trace) - 1), pair.trace)
            cells = pair.summary[pair.statistics.cells]
            np.testing.assert_array_equal(reader.histograms([index])[0], cells)


@given(st.permutations(range(14)), st.integers(0, 14))
def test_every_record_is_written_once_and_only_open_blocks_stay_in_memory(order, count):
    statistics, roster = make_statistics("a"), Roster(started=14, open=dict.fromkeys(range(14), 0))
    record_buffer, written = RecordBuffer(), []

    def write(*, everything):
        for block, records in record_buffer.due(roster, everything=everything).items():
            written.extend(records)
            record_buffer.forget(block)

    with mock.patch.object(format, "BLOCK_PAIRS", 4):
        for index in order[:count]:
            del roster.open[index]
            record_buffer.add(record_of(make_pair(statistics, index)))
            write(everything=False)
        whole = [i for i in range(12) if not any(j // 4 == i // 4 for j in roster.open)]
        assert sorted(written) == whole
        write(everything=True)
    assert sorted(written) == sorted(order[:count])


@given(st.floats(0, 1e9), st.dictionaries(st.integers(0, 99), st.text()), st.text())
def test_the_state_survives_json(elapsed, messages, error):
    failed = {index: Failure(1, "raised", message) for index, message in messages.items()}
    roster = Roster(started=101, open={100: 1}, failed=failed)
    state = make_state(elapsed=elapsed, error=error, schedule=SCHEDULE, roster=roster)
    assert RunState.from_json(json.loads(json.dumps(state.state_json())), None) == state


def test_a_pair_counts_only_once_the_driver_says_so(tmp_path):
    writing = Writing(Location(tmp_path)).add(3)
    writing.heartbeat()
    writing.add(1)
    assert list(cpm.load(tmp_path).pairs().index) == [0, 1, 2]
    np.testing.assert_array_equal(writing.writer.recommit(3, 1, 0.0), writing.records[3])
    assert writing.writer.recommit(4, 0, 0.0) is None


def test_the_manual_names_every_part(tmp_path):
    manual = (ROOT / "docs/reference/store.md").read_text()
    Writing(Location(tmp_path)).add(2).close()
    stored = xr.open_zarr(tmp_path, chunks=None)
    state = json.loads((tmp_path / format.STATE).read_text())
    roster = [f"roster.{key}" for key in state.pop("roster")]
    names = [*stored.variables, *stored.attrs, *state, *roster]
    assert [name for name in names if f"`{name}`" not in manual] == []
