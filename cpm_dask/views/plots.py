"""A finished run's figures by kind, and how one shows itself in a notebook."""

import html
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from bokeh.embed import file_html
from bokeh.resources import INLINE

from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.draws import ordinary_draws
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.stored_points import StoredPoints
from cpm_dask.errors import InputError, quoted
from cpm_dask.views.figures import canvas, chains, estimates, graph, histogram
from cpm_dask.views.figures.canvas import Figure
from cpm_dask.views.figures.convergence import Convergence
from cpm_dask.views.figures.forest import Forest
from cpm_dask.views.figures.lanes import Lanes
from cpm_dask.views.figures.pair_plot import pair_plot
from cpm_dask.views.figures.temperatures import Temperatures

MOST_TRACES = 1000
_MOST_SPANS = 5000
_PAIR_PLOT_SIDE, _PAIR_PLOT_DRAWS = 6, 1500


def _rows_of(run: FinishedRun, name: str | None) -> list[int]:
    """The rows of one statistic, of an array, or of all."""
    names = run.sampled()[0].names
    rows = [row for row, each in enumerate(names) if name in (None, each, estimates.family(each))]
    return rows or [run.column(str(name))]


def _estimates(run: FinishedRun, name: str | None) -> Figure:
    names, rows = run.sampled()[0].names, _rows_of(run, name)
    return estimates.estimates([names[row] for row in rows], run.estimates.table[rows])


def _pair_plot(run: FinishedRun, name: str | None) -> Figure:
    """The arrays take turns, each with the elements that lie furthest from zero first."""
    points, table = StoredPoints(run), run.estimates.table
    statistics = run.sampled()[0]
    names, kinds = statistics.names, statistics.kinds
    rows = [row for row in _rows_of(run, name) if table[row, -1] != 0]
    if len(rows) < 2:
        raise InputError("It needs two statistics that vary.")
    taken, turns = Counter[str](), {}
    for row in sorted(rows, key=lambda row: -np.nan_to_num(abs(table[row, 0]) / table[row, -1])):
        turns[row] = kinds[row] == "indicator", taken[estimates.family(names[row])], row
        taken[estimates.family(names[row])] += 1
    chosen = sorted(sorted(rows, key=turns.__getitem__)[:_PAIR_PLOT_SIDE])
    draws = ordinary_draws(points, _PAIR_PLOT_DRAWS)
    note = f"{len(chosen)} of {len(rows):,} statistics. " * (len(chosen) < len(rows))
    note += f"{draws.distinct:,} draws: consistent, not unbiased"
    note += ", and rough." if "rough_draws" in dict(draws.warnings) else "."
    return pair_plot(
        [names[row] for row in chosen], statistics.among(draws.values)[:, chosen], note
    )


def _histogram(run: FinishedRun, name: str | None) -> Figure:
    statistics = run.sampled()[0]
    if name is None:
        name = statistics.names[statistics.binned[0] if len(statistics.binned) else 0]
    cells, column = run.histogram(name), run.column(name)
    credible, _ = run.credible_interval(column, 0.95)
    return histogram.histogram(name, cells, run.estimates.table[column], credible)


def _convergence(run: FinishedRun, name: str | None) -> Figure:
    name = run.sampled()[0].names[0] if name is None else name
    view = Convergence()
    view.show(name, run.convergence(name).to_numpy(dtype=float))
    return view.plot


def _variance_time(run: FinishedRun, name: str | None) -> Figure:
    statistics, schedule = run.sampled()
    name = statistics.names[0] if name is None else name
    table, pairs = run.variance_time(name, MOST_TRACES), run.counted
    return chains.variance_time(name, table, schedule, min(pairs, MOST_TRACES), pairs)


def _meeting_times(run: FinishedRun) -> Figure:
    view = chains.MeetingTimes()
    view.show(run.estimates.meeting_times, run.sampled()[1])
    return view.plot


def _total_variation(run: FinishedRun) -> Figure:
    return chains.total_variation(run.total_variation_bound(), run.sampled()[1])


def _lanes(run: FinishedRun) -> Figure:
    spans, view = run.spans()[-_MOST_SPANS:], Lanes()
    is_inferred = any(span.state != "finished" for span in spans)
    note = "An unfinished pair is drawn over the gap that it left." if is_inferred else ""
    view.show(spans, run.state.roster.started, note)
    return view.plot


def _temperatures(run: FinishedRun) -> Figure:
    view = Temperatures()
    view.show(run.state)
    return view.plot


def _edges(run: FinishedRun) -> Figure:
    view = graph.EdgeMatrix()
    view.show(run.graph().nodes, run.estimates.table)
    return view.plot


_OF_A_STATISTIC: dict[str, Callable[[FinishedRun, str | None], Figure]] = {
    "estimates": _estimates,
    "histogram": _histogram,
    "convergence": _convergence,
    "variance_time": _variance_time,
    "pair_plot": _pair_plot,
}
_OF_THE_RUN: dict[str, Callable[[FinishedRun], Figure]] = {
    "meeting_times": _meeting_times,
    "total_variation": _total_variation,
    "lanes": _lanes,
    "temperatures": _temperatures,
    "edges": _edges,
    "graph": lambda run: graph.median_graph(run.graph()),
}
KINDS = (*_OF_A_STATISTIC, *_OF_THE_RUN)


def draw(run: FinishedRun, kind: str, statistic: str | None = None) -> Figure:
    """One figure."""
    if kind not in KINDS:
        raise InputError(f"There is no plot {kind!r}. The kinds are {', '.join(KINDS)}.")
    if kind in _OF_A_STATISTIC:
        return _OF_A_STATISTIC[kind](run, statistic)
    if statistic is not None:
        raise InputError(f'The plot "{kind}" is of the whole run, and takes no statistic.')
    return _OF_THE_RUN[kind](run)


def forest(fits: Collection, statistic: str | None) -> Figure:
    """One statistic across the fits of a run."""
    if not fits.statistics:
        raise InputError("There is no estimate yet: no pair has finished. Go on with resume.")
    if statistic not in (None, *fits.statistics):
        raise InputError(
            f'There is no statistic "{statistic}". There are {quoted(fits.statistics)}.'
        )
    view = Forest()
    view.show(fits, fits.statistics[0] if statistic is None else statistic)
    return view.plot


def self_displaying(plot: Figure) -> Figure:
    """Make a figure draw itself as a cell's value, with no `output_notebook` and no network."""
    plot.max_width = canvas.WIDTH
    # On the instance, since a subclass would be a new Bokeh model that no browser knows.
    plot._repr_html_ = partial(_framed, plot)
    return plot


def _framed(plot: Figure) -> str:
    """A frame with its own BokehJS, which outlives the kernel and meets no other version."""
    height = sum(panel.height for panel in getattr(plot, "children", [plot]))
    page = html.escape(file_html(plot, INLINE, title="cpm-dask"), quote=False)
    page = page.replace('"', "&quot;")
    return (
        f'<iframe title="Plot" style="border:0;background:white;width:100%;height:{height + 8}px;'
        f'max-width:{plot.max_width or canvas.WIDTH}px" srcdoc="{page}"></iframe>'
    )
