"""A result and its draws as CSV and netCDF, and the writing of a file that the user has named."""

import csv
import io
import math
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

from cpm_dask import labels
from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.draws import Draws
from cpm_dask.analysis.estimates import COLUMNS, with_ess
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.marks import MARKS
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.errors import InputError
from cpm_dask.numerics.arrays import Floats

_INTERVAL = "95% Monte Carlo error of the mean (not a credible interval)"
_FORMULA_STARTS = ("=", "+", "-", "@")
_LARGEST_NETCDF_VARIABLE = 2**31 - 4


def as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula. Removing one leading ' gives it back."""
    is_risky = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r", "'"))
    return f"'{name}" if is_risky else name


def csv_bytes(run: FinishedRun) -> bytes:
    """The summary in full precision, in UTF-8, with the verdict and each row's doubts."""
    names, estimates = run.sampled()[0].names, run.estimates
    general = [warning.code for warning in estimates.warnings if warning.code not in MARKS]
    doubts = (" ".join([*general, estimates.doubtful.get(name, "")]).strip() for name in names)
    return _csv(["statistic"], _rows(names, estimates.table, estimates.trusted, doubts))


def fits_csv_bytes(fits: Collection) -> bytes:
    """The same for a run of many, with those that need attention first."""
    rows = (
        [as_text(labels.as_text(fits.names[number])), *row]
        for number, names, table in fits.rows()
        for row in _rows(
            names, table, not fits.codes(number), map(partial(fits.doubt, number), names)
        )
    )
    return _csv(["name", "statistic"], rows)


def _rows(
    names: Sequence[str], table: Floats, is_trusted: bool, doubts: Iterable[str]
) -> Iterator[list[object]]:
    for name, row, doubt in zip(names, with_ess(table).tolist(), doubts, strict=True):
        *numbers, ess = ("" if math.isnan(value) else value for value in row)
        yield [as_text(name), *numbers, _INTERVAL, str(is_trusted), doubt, ess]


def _csv(index: list[str], rows: Iterable[list[object]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer).writerow([*index, *COLUMNS, "interval", "trusted", "doubt", "ess"])
    csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return buffer.getvalue().encode(errors="backslashreplace")


def netcdf_bytes(run: FinishedRun) -> bytes:
    """`Result.to_xarray` as netCDF 3, which SciPy writes and every netCDF library reads."""
    from cpm_dask.analysis.dataset import to_dataset

    if 8 * len(run.sampled()[0].names) * len(run.pairs) > _LARGEST_NETCDF_VARIABLE:
        raise InputError(
            "The pairs' estimates exceed the 2 GiB that a netCDF 3 variable can hold. Install "
            'h5netcdf and use to_xarray().to_netcdf(path, engine="h5netcdf"), or export CSV.'
        )
    return bytes(to_dataset(run).to_netcdf(engine="scipy"))


def draws_csv_bytes(points: StoredPoints, draws: Draws) -> bytes:
    """A row for each draw, in the chains that ArviZ is given, and a column for each statistic."""
    buffer, length = io.StringIO(), len(draws.values) // draws.chains
    writer = csv.writer(buffer)
    writer.writerow([".chain", ".iteration", *map(as_text, points.statistics.names), ".trusted"])
    is_trusted = points.run.estimates.trusted and not draws.warnings
    for number, row in enumerate(draws.values):
        writer.writerow([number // length + 1, number % length + 1, *row.tolist(), is_trusted])
    return buffer.getvalue().encode(errors="backslashreplace")


def draws_netcdf_bytes(points: StoredPoints, draws: Draws) -> bytes:
    """The posterior group of `Result.to_arviz` as netCDF 3."""
    from cpm_dask.analysis.dataset import draws_dataset

    dataset, model = draws_dataset(points, draws, in_chains=True), points.run.state.model
    dataset = dataset.assign_coords({dim: model["coords"][dim] for dim in model.get("labels", ())})
    try:
        return bytes(dataset.to_netcdf(engine="scipy"))
    except (ValueError, OverflowError) as error:
        raise InputError(f"netCDF 3 cannot hold these draws ({error}). Export CSV.") from None


def write(path: str | os.PathLike[str], make: Callable[[], bytes], store: str) -> None:
    """Write what `make` returns. A file that is there stays whole until the new one is."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in str(path):
        raise InputError("Give the path of a file on this machine to write to.")
    try:
        named = Path(path).expanduser()
        target = named.resolve()
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{path} is a folder. Give the name of a file to write.")
        if target.is_relative_to(Path(store).resolve()):
            raise InputError(f"{path} is inside the run's store. Write it somewhere else.")
        if named.exists() and not named.is_file():  # A pipe or a device must not be replaced.
            named.write_bytes(make())
            return
        draft = target.with_name(f".cpm-{secrets.token_hex(6)}.partial")
        try:
            with draft.open("xb") as file:
                file.write(make())
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
