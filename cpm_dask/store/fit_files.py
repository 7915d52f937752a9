"""The files of a run of many fits: one for each piece, and one for each block of summaries.

All are archives of arrays with a JSON header. Only a model or a spec in them is ever unpickled.
"""

import io
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numcodecs import Zstd

from cpm_dask import labels
from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.estimates import COLUMNS
from cpm_dask.analysis.fits import Details, FitPairs, FitSummary, Piece, Plan, Standing
from cpm_dask.analysis.run_state import RunState
from cpm_dask.store import arrays, format
from cpm_dask.store.lease import HeldLocation
from cpm_dask.store.location import Damaged, Location
from cpm_dask.store.reader import StoreReader

#: An object store cannot list a folder with nothing in it, and the names are written first.
FOLDER, NAMES = "fits", "fits/names.json"
BLOCK_FITS = 256
_PIECE = re.compile(r"(\d+)-(\w+)-(plan|pairs\d+|lane\d+)\.bin")


def piece_file(fit: int, token: str, part: str) -> str:
    """`part` is "plan", or "pairs" with the first index, or "lane" with its number."""
    return f"{FOLDER}/{fit}-{token}-{part}.bin"


def _write(location: HeldLocation, key: str, header: Any, parts: Mapping[str, Any]) -> None:
    archive, text = io.BytesIO(), json.dumps({"nonce": location.nonce, "header": header})
    np.savez(archive, json=np.frombuffer(text.encode(), np.uint8), **parts)
    location.write(key, format.with_digest(Zstd(level=1).encode(archive.getvalue())))


def _read(location: Location, nonce: str, key: str) -> tuple[Any, Any] | None:
    if (data := format.read_verified(location, key)) is None:
        return None
    with location.decoding(f"decode {key} in"):
        parts = np.load(io.BytesIO(Zstd().decode(data)), allow_pickle=False)
        found = json.loads(parts["json"].tobytes())
    return (found["header"], parts) if found["nonce"] == nonce else None


def write_piece(location: HeldLocation, piece: Piece, plan: Plan | None = None) -> None:
    """Commit it, in one file. A fit's first has its plan."""
    header: dict[str, Any] = {"lane": piece.lane, "given": piece.given}
    parts = {"records": piece.records}
    for name, each in zip(Details._fields, zip(*piece.details, strict=True), strict=False):
        parts[name], header[name] = np.concatenate(each), list(map(len, each))
    if plan is not None:
        assert plan.state.statistics is not None
        header["plan"] = plan.state.state_json(), plan.state.statistics.to_json(), *plan[2:]
        parts["spec"] = np.frombuffer(plan.spec, np.uint8)
    _write(location, piece.file, header, parts)


def read_piece(
    location: Location, nonce: str, file: str, *, in_detail: bool = False
) -> tuple[Plan | None, Piece]:
    """The inverse of `write_piece`."""
    if (content := _read(location, nonce, file)) is None:
        raise Damaged(f"The store {location} has lost {file}. Compute it again with resume.")
    header, parts = content
    names = [name for name in Details._fields if in_detail and name in header]
    split = (np.split(parts[name], np.cumsum(header[name])[:-1]) for name in names)
    details = [Details(*each) for each in zip(*split, strict=True)]
    piece = Piece(file, header["lane"], header["given"], parts["records"], details)
    if "plan" not in header:
        return None, piece
    state, statistics, *rest = header["plan"]
    state = RunState.from_json(state, {"statistics": statistics})
    return Plan(state, parts["spec"].tobytes(), *rest), piece


def committed_files(location: Location) -> dict[int, dict[str, list[str]]]:
    """By fit and then by plan's token: the files that are whole, with the plan's first."""

    def is_whole(match: re.Match[str]) -> bool:
        with suppress(Damaged):
            return format.read_verified(location, f"{FOLDER}/{match[0]}") is not None
        return False

    found: dict[int, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    matches = [match for name in location.names(FOLDER) if (match := _PIECE.fullmatch(name))]
    whole = itertools.compress(matches, location.map(is_whole, matches))
    for match in sorted(whole, key=lambda match: (match[3] != "plan", match[0])):
        if match[3] == "plan" or match[2] in found[int(match[1])]:
            found[int(match[1])][match[2]].append(f"{FOLDER}/{match[0]}")
    return found


def _block_file(block: int) -> str:
    return f"{FOLDER}/summaries-{block}.bin"


def write_summaries(
    location: HeldLocation, block: int, summaries: Sequence[FitSummary | None]
) -> None:
    """Those of one block."""
    found = {str(place): each for place, each in enumerate(summaries) if each}
    names = list(dict.fromkeys(each.names for each in found.values()))
    fits = {place: (names.index(each.names), *each[2:]) for place, each in found.items()}
    table = np.vstack([np.empty((0, len(COLUMNS) + 1)), *(each.table for each in found.values())])
    _write(location, _block_file(block), {"names": names, "fits": fits}, {"table": table})


def read_summaries(location: Location, nonce: str, count: int) -> list[FitSummary | None]:
    """None for a fit that has none, or whose block is damaged: `resume` then reads its files."""
    summaries: list[FitSummary | None] = [None] * count

    def read(block: int) -> None:
        try:
            content = _read(location, nonce, _block_file(block))
        except Damaged:
            return
        if content is not None:
            names, table, end = list(map(tuple, content[0]["names"])), content[1]["table"], 0
            for place, (kind, answer, files, standing, counted) in content[0]["fits"].items():
                rows = table[end : (end := end + len(names[kind]))]
                summaries[block * BLOCK_FITS + int(place)] = FitSummary(
                    names[kind], rows, answer, tuple(files), Standing(*standing), counted
                )

    location.map(read, range(-(-count // BLOCK_FITS)))
    return summaries


def write_table(location: HeldLocation, fits: Collection) -> None:
    """Every estimate, as arrays that plain xarray reads."""
    found = [(name, each) for name, each in zip(fits.names, fits.summaries, strict=True) if each]
    columns: dict[str, Any] = {
        "fit": [labels.as_text(name) for name, each in found for _ in each.names],
        "statistic": [name for _, each in found for name in each.names],
    }
    if rows := len(columns["fit"]):
        columns |= dict(zip(COLUMNS, np.vstack([each.table for _, each in found]).T, strict=False))
        for name, values in columns.items():
            kind = np.float64 if name in COLUMNS else str
            about = COLUMNS.get(name, "name")
            array = arrays.create_array(location, name, {"row": rows}, (rows,), about, kind)
            with location.translating(f"write {name} in"):
                array[:] = np.array(values, dtype=float if name in COLUMNS else object)


class FitsReader:
    """A store of many fits, as it was at its driver's last heartbeat."""

    def __init__(self, reader: StoreReader) -> None:
        self._location, self._state = reader.location, reader.state

    def collection(self) -> Collection:
        """Every fit's summary."""
        if (stored := format.read_json(self._location, NAMES)) is None:
            raise Damaged(f"The store {self._location} has lost {NAMES}.")
        names: list[Hashable] = list(map(labels.from_json, stored))
        summaries = read_summaries(self._location, self._state.nonce, len(names))
        return Collection(self._state, names, summaries)

    def pairs(self, name: str, files: Sequence[str], standing: Standing) -> FitPairs:
        """Those of one fit."""
        run, location = self._state, self._location
        found = location.map(partial(read_piece, location, run.nonce, in_detail=True), files)
        state = next((plan.state for plan, _ in found if plan), replace(run, error=None))
        state = replace(state, name=name, created=run.created, versions=run.versions)
        return FitPairs(state, [piece for _, piece in found], standing)


def open_reader(location: Location, nonce: str | None = None) -> StoreReader | FitsReader:
    """Whichever suits the store."""
    reader = StoreReader(location, nonce)
    return FitsReader(reader) if reader.state.has_fits else reader
