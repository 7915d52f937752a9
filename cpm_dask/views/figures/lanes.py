"""The lanes over time: a bar for each pair."""

from collections.abc import Sequence

import numpy as np

from cpm_dask.analysis.live import Span
from cpm_dask.views.figures import canvas

_COLUMNS = ("pair", "lane", "start", "end")
_COLOURS = {
    "finished": canvas.BLUE,
    "running": canvas.GREEN,
    "cancelled": canvas.ORANGE,
    "failed": canvas.RED,
}
_HATCHES = {"cancelled": "/", "failed": "x"}


class Lanes:
    """Which lane ran which pair, and when."""

    def __init__(self) -> None:
        self.plot = plot = canvas.new_figure(
            "Lanes", x_axis_label="seconds since submission", y_axis_label="lane"
        )
        self._sources = {state: canvas.empty_source(*_COLUMNS) for state in _COLOURS}
        self._bars = {
            state: plot.hbar(
                y="lane", left="start", right="end", height=0.8, source=self._sources[state],
                fill_color=colour, line_color="white", line_width=0.6,
                hatch_pattern=_HATCHES.get(state), hatch_color="white", hatch_scale=7,
            )
            for state, colour in _COLOURS.items()
        }  # fmt: skip
        plot.y_range.flipped = True
        plot.x_range.range_padding = 0.03
        plot.ygrid.visible = False
        canvas.whole_ticks(plot.yaxis)
        self._key = dict(zip(_COLOURS, canvas.add_legend(plot, self._bars), strict=True))
        self._caption = canvas.Caption(plot, columns=66)
        fields = {"pair": "@pair{0}", "lane": "@lane{0}", "seconds": "@start{0.00} to @end{0.00}"}
        canvas.add_hover(plot, list(self._bars.values()), fields)

    def show(self, spans: Sequence[Span], started: int, note: str = "") -> None:
        """Draw `spans`, which may be only the latest of the `started` pairs."""
        for state, source in self._sources.items():
            rows = np.array([span[:4] for span in spans if span.state == state]).reshape(-1, 4)
            canvas.put(source, **dict(zip(_COLUMNS, rows.T, strict=True)))
            self._key[state].visible = bool(len(rows))
        # Outlines part the bars while they are few, and would hide them once they are many.
        for bars in self._bars.values():
            bars.glyph.line_alpha = 1.0 if len(spans) < 300 else 0.2
        if len(spans) < started:
            note = f"Only the latest {len(spans):,} of {started:,} pairs are drawn. {note}"
        self._caption.show(
            f"A bar is a pair. Cancelling a straggler adds no bias, unless it is its lane's first. "
            f"{note}"
        )
