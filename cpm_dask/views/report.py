"""The report: one HTML file with everything in it, which needs no network."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from bokeh.document import Document
from bokeh.embed import components
from bokeh.resources import Resources
from markupsafe import Markup

from cpm_dask.analysis.collection import Collection
from cpm_dask.analysis.estimates import rows_to_json, status_of
from cpm_dask.analysis.finished_run import FinishedRun
from cpm_dask.analysis.run_state import RunState
from cpm_dask.errors import InputError, StoreError
from cpm_dask.views import markup, plots, text

_MOST_FEATURED = 12
_MOST_FEATURED_EDGES = 4
_MOST_FOREST_ROWS = 20_000
#: The parts of a model's description that only arrange its draws.
_FOR_DRAWS = ("dims", "coords", "coord_dtypes", "labels", "dtypes", "derived")


class _Section(NamedTuple):
    """Figures under a heading. Words stand in for one that cannot be drawn."""

    title: str
    note: str
    items: list[Any]
    table: str = ""


def report_bytes(run: FinishedRun) -> bytes:
    """The whole file."""
    state = run.state
    extra, table_notes = _further_columns(run) if run.estimates.names else ({}, [])
    status = status_of(state, run.estimates)
    return _page(state, status, list(_sections(run)), _health(run), extra, table_notes)


def fits_report_bytes(fits: Collection) -> bytes:
    """The whole file, for a run of many fits."""
    count, statistics = len(fits.names), fits.statistics
    shown = statistics[: np.clip(_MOST_FOREST_ROWS // count, 1, _MOST_FEATURED)]
    note = f"The first {len(shown)} of {len(statistics):,}. Results.plot draws any other."
    table = markup.table_of_fits(fits, next(iter(statistics), ""), None)
    sections = [
        _Section("The fits", "Any that failed or are flagged come first.", [], table),
        _Section(
            "One statistic at a time",
            note * (len(shown) < len(statistics)),
            [plots.forest(fits, name) for name in shown],
        ),
    ]
    try:
        average = fits.average(range(count))
        table = markup.parts.estimates(rows_to_json(average.names, average.table), average.doubtful)
        sections.append(
            _Section("Their average", "The equal mixture of the posteriors.", [], table)
        )
    except InputError as error:
        sections.append(_Section("Their average", str(error), []))
    return _page(fits.state, fits.status(), sections, {}, {}, [])


def _page(
    state: RunState, status: dict[str, Any], sections: list[_Section], health: dict[str, str],
    extra: dict[str, list[str]], table_notes: list[str],
) -> bytes:  # fmt: skip
    figures = [item for section in sections for item in section.items if not isinstance(item, str)]
    document = Document()
    with document.models.freeze():  # Otherwise each figure sets off a walk over all the others.
        for figure in figures:
            document.add_root(figure)
    script, divs = components(figures) if figures else ("", [])
    places = iter(divs)
    for section in sections:
        section.items[:] = [
            item if isinstance(item, str) else Markup(next(places)) for item in section.items
        ]
    goal = {name: value for name, value in vars(state.goal).items() if value is not None}
    if "budget" in goal:
        goal["budget"] = f"{goal['budget']:g} s"
    page = markup.templates.get_template("report.html").render(
        status=status,
        extra=extra,
        table_notes=table_notes,
        sections=sections,
        settings={
            name: "left open" if value is None else value for name, value in state.settings.items()
        },
        model={key: value for key, value in state.model.items() if key not in _FOR_DRAWS},
        run={"started": state.created, **goal, **health},
        versions=state.versions,
        css=markup.CSS,
        bokeh_js=Markup(Resources("inline", components=["bokeh"], log_level="warn").render_js()),
        script=Markup(script),
    )
    return page.encode(errors="backslashreplace")


def _sections(run: FinishedRun) -> Iterator[_Section]:
    def draw(kind: str, statistic: str | None = None) -> Any:
        try:
            return plots.draw(run, kind, statistic)
        except (InputError, StoreError) as error:
            words = kind.removesuffix("_plot").replace("_", " ")
            return markup.parts.note(f"No {words} plot. {error}")

    names, table = run.estimates.names, run.estimates.table
    if not names:
        yield _Section("Diagnostics", "", [draw("lanes"), draw("temperatures")])
        return
    yield _Section("", "", [draw("estimates")])
    if run.state.has_graph:
        yield _Section("Graph", "", [draw("edges"), draw("graph")])
        edges = math.comb(len(run.state.model["nodes"]), 2)
        columns = np.argsort(-table[:edges, 1], kind="stable")[:_MOST_FEATURED_EDGES].tolist()
        kinds, which = ["convergence"], f"The {len(columns)} edges with the largest errors"
    else:
        columns = np.flatnonzero(table[:, -1] != 0)[:_MOST_FEATURED].tolist() or [0]
        kinds, which = ["histogram", "convergence"], f"The first {len(columns)} that vary"
        if np.count_nonzero(table[:, -1]) > 1:
            yield _Section("The joint posterior", "", [draw("pair_plot")])
    run.read_estimates(columns)
    note = f"{which}, of {len(names):,} statistics. Result.plot draws any other."
    yield _Section(
        "One statistic at a time",
        note if len(columns) < len(names) else "",
        [draw(kind, names[column]) for column in columns for kind in kinds],
    )
    yield _Section(
        "Diagnostics",
        "" if run.estimates.warnings else "The run raised no warning.",
        [
            *map(draw, ("meeting_times", "total_variation", "lanes", "temperatures")),
            draw("variance_time", names[columns[0]]),
        ],
    )


def _further_columns(run: FinishedRun) -> tuple[dict[str, list[str]], list[str]]:
    """The columns that need histograms or traces, and what the reader should know of them."""
    extra, notes = {}, []
    try:
        intervals = run.credible_intervals(0.95)
        bounds = intervals.to_numpy()
        spreads = run.estimates.table[:, -1]
        extra["95% credible interval"] = list(map(_interval, bounds[:, 0], bounds[:, 2], spreads))
        if intervals.attrs["approximate"]:
            notes.append(intervals.attrs["note"])
    except StoreError as error:
        notes.append(f"No credible intervals. {error}")
    try:
        times = run.autocorrelation_time(plots.MOST_TRACES)
        extra["autocorrelation time"] = [f"{t:.2f}" if math.isfinite(t) else "-" for t in times]
        if run.counted > plots.MOST_TRACES:
            notes.append(f"Autocorrelation times are from the first {plots.MOST_TRACES:,} pairs.")
    except StoreError as error:
        notes.append(f"No autocorrelation times. {error}")
    return extra, notes


def _interval(lower: float, upper: float, sd: float) -> str:
    if lower.is_integer() and upper.is_integer():
        return f"{lower:z.0f} to {upper:z.0f}"
    return f"{text.rounded(lower, sd / 2)} to {text.rounded(upper, sd / 2)}"


def _health(run: FinishedRun) -> dict[str, str]:
    if not len(pairs := run.pairs):
        return {}
    times = pairs["meeting_time"]
    health = {
        "meeting time": f"median {times.median():g}, longest {times.max()}",
        "seconds a pair": f"{pairs['seconds'].mean():.3g}",
    }
    if not math.isnan(spread := run.estimates.log_z_spread):
        health["sd of log Z"] = f"{spread:.2g}"
    for name, level in run.estimates.weights.items():
        tail = "" if math.isnan(level.tail_index) else f", tail index {level.tail_index:z.2f}"
        health[f"weights of {name}"] = (
            f"ESS {level.ess:,.0f} of {level.draws:,}, "
            f"largest {100 * level.largest_share:.2g}%{tail}"
        )
    return health
