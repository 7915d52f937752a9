"""Posterior draws of a few statistics against each other, as panels of one figure."""

from collections.abc import Sequence

import numpy as np
from bokeh import models

from cpm_dask.views.figures import canvas
from cpm_dask.views.figures.canvas import Figure, Numbers

#: The gap around each panel, of a side of 1.
_MARGIN = 0.04
_BARS = 24


def pair_plot(names: Sequence[str], draws: Numbers, note: str) -> Figure:
    """A scatter plot of each two columns below the diagonal, and each one's histogram on it."""
    count = len(names)
    is_whole = (draws == draws.round()).all(axis=0)
    draws = draws + is_whole * np.random.default_rng(0).uniform(-0.3, 0.3, draws.shape)
    low, high = np.quantile(draws, [0.0025, 0.9975], axis=0)
    span = np.where(high > low, high - low, 1.0) / (1 - 2 * _MARGIN)
    places = _MARGIN + (draws - low) / span
    places[(draws < low) | (draws > high)] = np.nan

    plot = canvas.new_figure(
        "Two statistics at a time", height=170 + 110 * max(count, 3), tools="save",
        x_range=(0, count), y_range=(0, count),
    )  # fmt: skip
    plot.grid.visible = False
    for row, name in enumerate(names):
        bottom, columns = count - 1 - row, np.arange(row + 1)
        plot.quad(
            left=columns + _MARGIN / 2, right=columns + 1 - _MARGIN / 2,
            bottom=bottom + _MARGIN / 2, top=bottom + 1 - _MARGIN / 2,
            fill_color=None, line_color=canvas.PALE_GREY,
        )  # fmt: skip
        across, up = (places[:, :row] + columns[:-1]).T, np.tile(places[:, row] + bottom, row)
        points = (side.ravel().astype(np.float32) for side in (across, up))
        plot.scatter(*points, size=2.5, color=canvas.BLUE, line_color=None, alpha=0.3)
        heights, edges = np.histogram(places[:, row], _BARS, (_MARGIN, 1 - _MARGIN))
        plot.quad(
            left=row + edges[:-1], right=row + edges[1:], bottom=bottom + _MARGIN / 2,
            top=bottom + _MARGIN / 2 + 0.72 * heights / max(heights.max(), 1),
            fill_color=canvas.PALE_BLUE, line_color="white", line_width=0.5,
        )  # fmt: skip
        plot.text(
            [row + 0.5], [bottom + 0.94], [canvas.label(name, 120 // count)], color=canvas.INK,
            text_align="center", text_baseline="top", text_font_size="12px",
        )  # fmt: skip
    ticks = [
        (column, _MARGIN + (value - low[column]) / span[column], f"{value:z.10g}")
        for column in range(count)
        for value in _round_values(low[column], high[column], bool(is_whole[column]))
    ]
    _label(plot.xaxis, {column + place: text for column, place, text in ticks})
    _label(plot.yaxis, {count - 1 - row + place: text for row, place, text in ticks if row})
    jitter = " Whole numbers are jittered." * bool(is_whole.any())
    canvas.Caption(plot, f"{note} Each axis spans 99.5% of them.{jitter}")
    return plot


def _round_values(low: float, high: float, is_whole: bool) -> Numbers:
    """Up to three, away from the panel's edges."""
    low, high = low + 0.08 * (high - low), high - 0.08 * (high - low)
    steps = 10.0 ** np.floor(np.log10((high - low) / 3 or 1.0)) * np.array([1, 2, 3, 4, 5, 10])
    step = max(steps[np.argmax(np.floor(high / steps) - np.ceil(low / steps) < 3)], float(is_whole))
    values: Numbers = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    return values


def _label(axis: Figure, labels: dict[float, str]) -> None:
    axis.ticker = models.FixedTicker(ticks=list(labels))
    axis.major_label_overrides = {float(place): text for place, text in labels.items()}
    axis.axis_line_color, axis.major_label_text_font_size = None, "11px"
