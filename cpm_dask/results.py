"""`Results`: the answers of a run of many models. And `load`, which reads either kind of run."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cpm_dask import labels
from cpm_dask.analysis.estimates import INTERVAL_NOTE, SUMMARY, with_ess
from cpm_dask.analysis.fits import Standing
from cpm_dask.analysis.warnings import RunWarning
from cpm_dask.errors import InputError, quoted
from cpm_dask.result import Result, judged
from cpm_dask.store.fit_files import FitsReader, open_reader
from cpm_dask.store.location import Location
from cpm_dask.views import export, fits_text, text
from cpm_dask.views.frames import NotedFrame

if TYPE_CHECKING:
    from bokeh.models import LayoutDOM
    from rich.console import RenderableType


class Results(Mapping[Hashable, Result]):
    """A `Result` for each name, in the order that they were given. Each is read when asked for."""

    __eq__, __hash__ = object.__eq__, object.__hash__  # A mapping's own would read every fit.

    def __init__(self, source: FitsReader, store: str) -> None:
        self._source, self._fits = source, source.collection()
        self._numbers = {name: number for number, name in enumerate(self._fits.names)}
        #: The store's path or URL, without credentials.
        self.store = store

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._numbers)

    def __contains__(self, name: object) -> bool:
        return name in self._numbers

    def __getitem__(self, name: Hashable) -> Result:
        summary = self._fits.summaries[self._numbers[name]]
        files, standing = (summary.files, summary.standing) if summary else ((), Standing())
        return Result(self._source.pairs(labels.as_text(name), files, standing), self.store)

    @property
    def name(self) -> str:
        """The run's name."""
        return self._fits.state.name

    @property
    def trusted(self) -> bool:
        """Whether every fit is."""
        return self._fits.estimates.trusted

    @property
    def warnings(self) -> list[RunWarning]:
        """One for each code that any fit has. Its message names the fits."""
        return list(self._fits.estimates.warnings)

    @property
    def doubtful(self) -> dict[Hashable, str]:
        """The fits that failed or are flagged, each with the codes of its warnings."""
        fits = self._fits
        return {fits.names[n]: " ".join(codes) for n in fits.order if (codes := fits.codes(n))}

    def summary(self) -> pd.DataFrame:
        """The columns of `Result.summary`, by name and statistic.

        Fits that failed or are flagged come first. One with no estimate has rows of NaN.
        """
        fits, rows = self._fits, list(self._fits.rows())
        places = {name: place for place, name in enumerate(fits.statistics or ("",))}
        codes = [places.setdefault(name, len(places)) for _, names, _ in rows for name in names]
        index = pd.MultiIndex(
            [labels.as_index(fits.names[number] for number in fits.order), list(places)],
            [np.repeat(np.arange(len(rows)), [len(names) for _, names, _ in rows]), codes],
            names=["name", "statistic"],
        )
        table = NotedFrame(with_ess(np.vstack([own for *_, own in rows])), index, list(SUMMARY))
        doubtful = {
            (fits.names[number], name): doubt
            for number, names, _ in rows
            for name in names
            if (doubt := fits.doubt(number, name))
        }
        verdict = ": ".join(text.verdict(fits.status()))
        table.attrs = {
            "trusted": self.trusted, "verdict": verdict, "note": INTERVAL_NOTE, "doubtful": doubtful
        }  # fmt: skip
        return table

    def average(self, names: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """`Result.summary` for the equal mixture of the posteriors: of all fits, or of those named.

        The mean is unbiased at any count of pairs. `mcse` is the error of computation alone, and
        `sd` has the spread between the posteriors in it. A fit with no estimate is an error.
        """
        chosen = list(self if names is None else [names] if isinstance(names, str) else names)
        if unknown := [labels.as_text(name) for name in chosen if name not in self]:
            raise InputError(f"There is no fit named {quoted(unknown)}.")
        if not 0 < len(set(chosen)) == len(chosen):
            raise InputError("Give average at least one name, and each only once.")
        found = self._fits.average([self._numbers[name] for name in chosen])
        note = f"The equal mixture of {text.counted(len(chosen), 'posterior')}. {INTERVAL_NOTE}"
        if found.left_out:
            note += f" Not every fit has {quoted(found.left_out)}, so there is no such row."
        index = pd.Index(found.names, name="statistic")
        table = pd.DataFrame(with_ess(found.table), index, list(SUMMARY))
        return judged(
            table, found.warnings, note=note, doubtful=found.doubtful, unbiased=found.is_unbiased
        )

    def to_dict(self) -> dict[str, Any]:
        """The JSON object: the run's verdict, and under "fits" each one's own object."""
        return self._fits.to_json()

    def plot(self, statistic: str | None = None) -> "LayoutDOM":
        """A forest plot of one statistic across the fits; by default of the first."""
        from cpm_dask.views import plots

        plot: LayoutDOM = plots.self_displaying(plots.forest(self._fits, statistic))
        return plot

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that works offline: the fits, forest plots and the average."""
        from cpm_dask.views.report import fits_report_bytes

        export.write(path, lambda: fits_report_bytes(self._fits), self.store)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, as `Result.to_csv` does, with each fit's name in the first column."""
        export.write(path, lambda: export.fits_csv_bytes(self._fits), self.store)

    def _as_text(self, *, every_row: bool = False) -> "RenderableType":
        return fits_text.describe(self._fits, self.store, None if every_row else text.MOST_ROWS)

    def __repr__(self) -> str:
        return text.plain(self._as_text())

    def _repr_html_(self) -> str:
        from cpm_dask.views import markup

        return markup.describe_fits(self._fits, self.store)


def load(
    store: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Result | Any:
    """Read a run's `Result` or `Results` from its store, with no cluster. Nothing is unpickled."""
    location = Location(store, storage_options)
    reader = open_reader(location)
    if isinstance(reader, FitsReader):
        return Results(reader, str(location))
    return Result(reader, str(location))
