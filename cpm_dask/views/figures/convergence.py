"""The running estimate of one statistic, with its band."""

import numpy as np

from cpm_dask.views.figures import canvas
from cpm_dask.views.figures.canvas import Numbers
from cpm_dask.views.text import rounded

_COLUMNS = ("seconds", "pairs", "mean", "mcse", "lower", "upper")


class Convergence:
    """The estimate against the run's clock."""

    def __init__(self) -> None:
        self.plot = plot = canvas.new_figure(
            x_axis_label="seconds since submission", y_axis_label="posterior mean"
        )
        self._source = source = canvas.empty_source(*_COLUMNS)
        self._band = canvas.empty_source("seconds", "lower", "upper")
        self._latest = canvas.empty_source(*_COLUMNS)
        self._focus = canvas.empty_source("x", "y")
        band = plot.varea("seconds", "lower", "upper", source=self._band, color=canvas.PALE_BLUE)
        line = plot.line("seconds", "mean", source=source, color=canvas.BLUE, line_width=2)
        plot.segment("seconds", "lower", "seconds", "upper", source=self._latest, color=canvas.BLUE)
        plot.scatter("seconds", "mean", source=self._latest, color=canvas.BLUE, size=7)
        plot.y_range.renderers = [plot.scatter("x", "y", source=self._focus, alpha=0)]
        plot.x_range.range_padding = 0.03
        canvas.add_legend(plot, {"running estimate": line, "95% Monte Carlo interval": band})
        canvas.Caption(
            plot,
            f"The band narrows as pairs finish. {canvas.NOT_CREDIBLE} Its first, widest part may "
            "run off the plot.",
        )
        fields = {"pairs": "@pairs{0,0}", "mean": "@mean{%.6g}", "mcse": "@mcse{%.2g}"}
        formats = {"@mean": "printf", "@mcse": "printf"}
        canvas.add_hover(plot, [line], fields, mode="vline", formatters=formats)

    def show(self, name: str | None, rows: Numbers) -> None:
        """`rows` hold seconds, pairs, mean, mcse, ci_lower and ci_upper."""
        title = "Running estimate: waiting for the first pair"
        if name is not None:
            mean, mcse = rows[-1, 2:4]
            title = f"{canvas.label(name, 44)} = {rounded(mean, mcse)} (mcse {rounded(mcse, mcse)})"
        canvas.set_title(self.plot, title)
        canvas.put(self._source, **dict(zip(_COLUMNS, rows.T, strict=True)))
        canvas.put(self._latest, **dict(zip(_COLUMNS, rows[-1:].T, strict=True)))
        banded = rows[np.isfinite(rows[:, 4])]
        canvas.put(self._band, seconds=banded[:, 0], lower=banded[:, 4], upper=banded[:, 5])
        # Student's t makes the band of two or three pairs so wide that it would flatten the rest.
        settled = banded[banded[:, 1] >= min(5, banded[:, 1].max(initial=0))]
        canvas.put(
            self._focus,
            x=np.concatenate([rows[:, 0], settled[:, 0], settled[:, 0]]),
            y=np.concatenate([rows[:, 2], settled[:, 4], settled[:, 5]]),
        )
