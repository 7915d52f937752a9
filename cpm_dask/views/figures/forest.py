"""One statistic across the fits of a run, with those that need attention at the top."""

import numpy as np
from bokeh import models

from cpm_dask.analysis.collection import CONDITIONS, Collection
from cpm_dask.analysis.estimates import COLUMNS
from cpm_dask.labels import as_text
from cpm_dask.views.figures import canvas
from cpm_dask.views.text import counted, printable

_MOST_NAMED = 40
_FIELDS = (*COLUMNS, "place", "low", "high", "fit")
_PALE_ORANGE = "#f8d9ae"


class Forest:
    """A few fits are named, and keep their order. Many are sorted by their means."""

    def __init__(self) -> None:
        self.plot = plot = canvas.new_figure(y_range=(1, 0), min_border_left=60)
        plot.ygrid.visible = False
        canvas.name_ticks(plot.yaxis, [])
        self._names = models.CustomJSHover(args={"names": []}, code="return names[value] ?? ''")
        self._shown: list[str] = []
        self._sources, self._points, spreads = [], [], []
        for pale, dark in [(_PALE_ORANGE, canvas.ORANGE), (canvas.PALE_BLUE, canvas.BLUE)]:
            self._sources.append(source := canvas.empty_source(*_FIELDS))
            bars = {"y": "place", "source": source}
            spreads.append(plot.hbar(left="low", right="high", height=0.7, color=pale, **bars))
            error = plot.hbar(left="ci_lower", right="ci_upper", height=0.3, color=dark, **bars)
            self._points.append(plot.scatter("mean", color=canvas.INK, **bars))
        entries = {"mean": self._points[1], "95% Monte Carlo interval": error}
        self._key = canvas.add_legend(
            plot, entries | {"± 1 posterior sd": spreads[1], "flagged": spreads[0]}
        )
        fields = {"fit": "@fit{name}", "mean": "@mean", "mcse": "@mcse", "posterior sd": "@sd"}
        formatters = {"@fit": self._names}
        canvas.add_hover(plot, self._points, fields, mode="hline", limit=3, formatters=formatters)
        self._caption = canvas.Caption(plot)

    def show(self, fits: Collection, statistic: str) -> None:
        """Replace the fits, or the statistic."""
        plot, numbers = self.plot, np.array(fits.order)
        table = fits.across(statistic, fits.order)
        ranks = np.array([CONDITIONS.index(fits.conditions[number]) for number in fits.order])
        is_named, missing = len(numbers) <= _MOST_NAMED, np.isnan(table[:, 0])
        if not is_named:
            order = np.lexsort([table[:, 0], ranks])
            order = order[~missing[order]]
            numbers, table, ranks = numbers[order], table[order], ranks[order]
        column = dict(zip(COLUMNS, table.T, strict=True))
        column |= {"low": column["mean"] - column["sd"], "high": column["mean"] + column["sd"]}
        column |= {"place": np.arange(len(numbers)), "fit": numbers}
        is_trusted = ranks == CONDITIONS.index("trusted")
        for source, own in zip(self._sources, (~is_trusted, is_trusted), strict=True):
            canvas.put(source, **{name: values[own] for name, values in column.items()})
        self._key[-1].visible = bool((ranks == CONDITIONS.index("flagged")).any())
        for points in self._points:
            points.glyph.size = 6 if is_named else 2
        self._name(fits, numbers.tolist() if is_named else [])
        canvas.set_title(plot, f"{canvas.label(statistic)}, in {counted(len(fits.names), 'fit')}")
        plot.y_range.update(start=max(len(numbers), 1) - 0.5, end=-0.5)
        plot.height = 24 * len(numbers) + 150 if is_named else 520
        note = "" if is_named else "Sorted by their means: point at one for its name. "
        note += f"No estimate in {counted(missing.sum(), 'fit')}. " * bool(missing.any())
        self._caption.show(f"{note}The dark interval is the mean's. {canvas.NOT_CREDIBLE}")

    def _name(self, fits: Collection, named: list[int]) -> None:
        names = [printable(as_text(name)) for name in fits.names]
        if names != self._shown:
            self._names.args, self._shown = {"names": names}, names
        ticks = [
            canvas.label(names[n]) + " (failed)" * (fits.conditions[n] == "failed") for n in named
        ]
        if ticks != (axis := self.plot.yaxis[0]).formatter.args["labels"]:
            axis.formatter.args, axis.ticker.ticks = {"labels": ticks}, list(range(len(ticks)))
