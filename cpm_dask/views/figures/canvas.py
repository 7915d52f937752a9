"""The look that all figures share, and the safe ways of putting users' names on them.

Bokeh reads `$$x$$` in a title, an axis label or a label override as TeX. It does not do so in a
tick formatter's output, in a text glyph or in a tooltip's field.

A live figure only ever gets new numbers and strings. Given a new *model*, Bokeh walks the whole
document, which would stall the scheduler.
"""

import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh import models
from bokeh.models.annotations.labels import Title
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.plotting import figure
from numpy.typing import NDArray

from cpm_dask.views.text import printable

#: Bokeh's stubs cannot express `plot.xaxis.ticker = ...` and most else that styles a figure.
Figure = Any
Numbers = NDArray[np.float64]

# Told apart with any common kind of colour vision.
BLUE, PALE_BLUE, ORANGE, RED, GREEN = "#1f5fa8", "#b9d3ee", "#e08214", "#b2182b", "#2a9d8f"
INK, GREY, PALE_GREY = "#1f2933", "#5f6b7a", "#d5dae1"
NOT_CREDIBLE = "It bounds the error of computation, and is not a credible interval."
WIDTH = 760


def new_figure(title: str = "", *, height: int = 340, **options: Any) -> Figure:
    """An empty figure that fills its container's width."""
    defaults: dict[str, Any] = {"sizing_mode": "stretch_width", "tools": "pan,box_zoom,reset,save"}
    plot: Figure = figure(height=height, toolbar_location="above", **(defaults | options))
    plot.toolbar.update(logo=None, autohide=True)
    plot.update(outline_line_color=None, toolbar_inner=True, min_border_right=16)
    plot.title.update(text_font_size="14px", text_color=INK)
    set_title(plot, title)
    for grid in plot.grid:
        grid.grid_line_color = "#edf0f3"
    for axis in plot.axis:
        axis.update(
            axis_line_color=PALE_GREY,
            major_tick_line_color=PALE_GREY,
            major_tick_in=0,
            minor_tick_line_color=None,
            major_label_text_color=INK,
            major_label_text_font_size="12px",
            axis_label_text_color=GREY,
            axis_label_text_font_size="12px",
            axis_label_text_font_style="normal",
        )
    return plot


def set_title(plot: Figure, title: str) -> None:
    """Give a figure a title that may hold a user's name."""
    plot.title.text = without_tex(title)


def without_tex(words: str) -> str:
    """`words`, with an invisible word joiner inside each of TeX's delimiters."""
    return re.sub(r"([$\\])", "\\1\N{WORD JOINER}", words)


def label(name: str, longest: int = 32) -> str:
    """A name on one line, with an ellipsis for the middle of a long one."""
    name = printable(name).replace("\n", r"\n")
    half = longest // 2
    return name if len(name) <= longest else f"{name[:half]}…{name[1 - half :]}"


def name_ticks(axis: Any, names: Sequence[str]) -> None:
    """Label the positions 0, 1, … of an axis."""
    axis.ticker = models.FixedTicker(ticks=list(range(len(names))))
    axis.formatter = models.CustomJSTickFormatter(
        args={"labels": [label(name) for name in names]}, code="return labels[tick] ?? ''"
    )


def whole_ticks(axis: Any) -> None:
    """Tick an axis of counts."""
    axis.ticker = models.BasicTicker(min_interval=1)


def add_hover(plot: Figure, renderers: list[Any], fields: dict[str, str], **options: Any) -> None:
    """Show some columns under the pointer."""
    tooltips = list(fields.items())
    plot.add_tools(
        models.HoverTool(renderers=renderers, tooltips=tooltips, visible=False, **options)
    )


def add_legend(plot: Figure, entries: dict[str, Any]) -> list[Any]:
    """A key in one row above the frame, where it hides nothing. Returns its items."""
    legend = Legend(
        items=[LegendItem(label=text, renderers=[each]) for text, each in entries.items()],
        orientation="horizontal",
        location="top_left",
        border_line_color=None,
        background_fill_color=None,
        label_text_font_size="11px",
        label_text_color=GREY,
        glyph_height=14,
        glyph_width=16,
        label_height=14,
        spacing=12,
        margin=4,
    )
    legend.update(padding=0)
    plot.add_layout(legend, "above")
    return list(legend.items)


class Caption:
    """Small print under a figure, in our own words: it takes no user's name."""

    def __init__(self, plot: Figure, text: str = "", *, columns: int = 80) -> None:
        self._columns = columns
        self._title = Title(
            text_font_size="11px", text_font_style="normal", text_color=GREY, standoff=4
        )
        plot.add_layout(self._title, "below")
        self.show(text)

    def show(self, text: str) -> None:
        """Replace the words."""
        self._title.text = textwrap.fill(text, self._columns)


def empty_source(*columns: str) -> models.ColumnDataSource:
    """A source for `put`."""
    return models.ColumnDataSource({column: np.empty(0) for column in columns})


def put(source: models.ColumnDataSource, **columns: Any) -> None:
    """Replace a source's numbers. Only a change is sent to the browser."""
    data = {name: np.array(values, dtype=float) for name, values in columns.items()}
    present: Any = source.data
    if not all(np.array_equal(data[name], present[name], equal_nan=True) for name in data):
        source.data = dict(data)
