"""Estimates with their intervals, in a panel for each group of statistics of a like scale."""

import itertools
from collections.abc import Sequence

import numpy as np
from bokeh import models

from cpm_dask.analysis.estimates import COLUMNS
from cpm_dask.views.figures import canvas
from cpm_dask.views.figures.canvas import Figure, Numbers
from cpm_dask.views.text import printable, rounded

_MOST_NAMED_ROWS = 40
_MOST_PANELS = 12
#: Neighbours share an axis while each would fill at least this share of it.
_LEAST_SHARE = 0.1


def family(name: str) -> str:
    """The array that a statistic belongs to: "z" for "z[3]"."""
    return name.partition("[")[0] or name


def estimates(names: Sequence[str], table: Numbers) -> Figure:
    """A column of panels. `table` has a row of the summary's columns for each name."""
    groups = _groups(names, table)
    shown = groups[:_MOST_PANELS]
    panels = [
        _panel([names[row] for row in rows], table[rows], is_first=rows is shown[0])
        for rows in shown
    ]
    note = f"The dark interval is the Monte Carlo error of the mean, at 95%. {canvas.NOT_CREDIBLE}"
    if len(shown) < len(groups):
        note += (
            f" Only the first {sum(map(len, shown)):,} of {len(names):,} statistics are drawn: ask"
            " for another by name."
        )
    canvas.Caption(panels[-1], note)
    panels[-1].height += 50
    return models.Column(children=panels, sizing_mode="stretch_width")


def _groups(names: Sequence[str], table: Numbers) -> list[list[int]]:
    mean, sd = table[:, 0], np.nan_to_num(table[:, 4])

    def extent(rows: list[int]) -> float:
        return float((mean + sd)[rows].max() - (mean - sd)[rows].min())

    groups: list[list[int]] = []
    narrowest = 0.0
    for _, members in itertools.groupby(range(len(names)), lambda row: family(names[row])):
        rows = list(members)
        narrowest = min(narrowest, extent(rows))
        joined = groups[-1] + rows if groups else rows
        if groups and len(joined) <= _MOST_NAMED_ROWS and narrowest > _LEAST_SHARE * extent(joined):
            groups[-1] = joined
        else:
            groups.append(rows)
            narrowest = extent(rows)
    return groups


def _panel(names: list[str], table: Numbers, *, is_first: bool) -> Figure:
    count, column = len(names), dict(zip(COLUMNS, table.T, strict=True))
    source = models.ColumnDataSource(
        {
            **column,
            "place": np.arange(count),
            "low": column["mean"] - column["sd"],
            "high": column["mean"] + column["sd"],
            "name": [printable(name) for name in names],
            "value": [rounded(mean, mcse) for mean, mcse, *_ in table],
            "interval": [f"{rounded(a, mcse)} to {rounded(b, mcse)}" for _, mcse, a, b, _ in table],
        }
    )
    title = "Posterior means" if is_first else ""
    if count <= _MOST_NAMED_ROWS:
        plot = canvas.new_figure(
            title, height=24 * count + 44, y_range=(count - 0.5, -0.5), min_border_left=90
        )
        canvas.name_ticks(plot.yaxis, names)
        bars = {"y": "place", "source": source}
        spread = plot.hbar(left="low", right="high", height=0.6, color=canvas.PALE_BLUE, **bars)
        error = plot.hbar(left="ci_lower", right="ci_upper", height=0.24, color=canvas.BLUE, **bars)
        x, y, size, mode = "mean", "place", 6.0, "hline"
    else:
        plot = canvas.new_figure(title, height=260, x_range=(-1, count), min_border_left=90)
        array = canvas.without_tex(canvas.label(family(names[0])))
        plot.xaxis.axis_label = f"the {count:,} entries of {array}: point at one for its name"
        bars = {"x": "place", "source": source, "line_color": None}
        spread = plot.vbar(bottom="low", top="high", width=1, color=canvas.PALE_BLUE, **bars)
        error = plot.vbar(bottom="ci_lower", top="ci_upper", width=0.7, color=canvas.BLUE, **bars)
        x, y, size, mode = "place", "mean", 3 if count < 300 else 1.5, "vline"
    point = plot.scatter(x, y, source=source, size=size, color=canvas.INK)
    if is_first:
        plot.height += 56
        canvas.add_legend(
            plot, {"mean": point, "95% Monte Carlo interval": error, "± 1 posterior sd": spread}
        )
    fields = {
        "statistic": "@name",
        "mean": "@value",
        "95% Monte Carlo interval": "@interval",
        "posterior sd": "@sd",
    }
    canvas.add_hover(plot, [point], fields, mode=mode, limit=3)
    return plot
