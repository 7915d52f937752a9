"""A marginal posterior, with the Monte Carlo error of each bar."""

import numpy as np
import pandas as pd
from bokeh import models

from cpm_dask.views.figures import canvas
from cpm_dask.views.figures.canvas import Figure, Numbers


def histogram(name: str, cells: pd.DataFrame, row: Numbers, credible: Numbers) -> Figure:
    """`cells` is `Result.histogram`, `row` the summary's, and `credible` the 95% quantiles."""
    is_open = np.isinf(cells["left"]) | np.isinf(cells["right"])
    atoms = cells[cells["left"] == cells["right"]]
    bars = cells[~is_open].drop(index=atoms.index)
    data = {column: bars[column].to_numpy() for column in bars}
    source = models.ColumnDataSource(
        {
            **data,
            "middle": (data["left"] + data["right"]) / 2,
            "low": data["density"] - 2 * data["density_mcse"],
            "high": data["density"] + 2 * data["density_mcse"],
        }
    )
    plot = canvas.new_figure(f"Posterior of {canvas.label(name, 44)}", y_axis_label="density")
    body = plot.quad(
        left="left", right="right", bottom=0, top="density", source=source,
        fill_color=canvas.PALE_BLUE, line_color="white", line_width=0.5,
    )  # fmt: skip
    errors = plot.segment("middle", "low", "middle", "high", source=source, color=canvas.GREY)
    key = {"± 2 mcse": errors}

    # The two intervals lie side by side under the bars, where nobody can take one for the other.
    step = -0.05 * float(data["density"].max(initial=0.0) or 1.0)
    mean, _, lower, upper, _ = row
    note = f"Dark blue: the mean and its Monte Carlo interval. {canvas.NOT_CREDIBLE}"
    if len(atoms):
        places, tops = atoms["left"].to_numpy(), np.full(len(atoms), -28 * step)
        key["atom"] = plot.segment(places, 0, places, tops, color=canvas.INK, line_width=2)
        shares = [f"{share:.3g}" for share in atoms["probability"]]
        plot.text(places, tops, shares, x_offset=4, text_baseline="top", text_font_size="11px")
        note += " An atom has no density: its line is labelled with its probability."
    key["95% credible interval"] = plot.line(
        credible[[0, 2]], [step, step], color=canvas.ORANGE, line_width=5
    )
    key["95% Monte Carlo interval of the mean"] = plot.line(
        [lower, upper], [2 * step, 2 * step], color=canvas.BLUE, line_width=5
    )
    plot.scatter([mean], [2 * step], marker="dash", angle=np.pi / 2, size=12, color=canvas.BLUE)

    if outside := float(cells.loc[is_open, "probability"].sum()):
        note += f" A probability of {outside:.2g} lies beyond the bars."
    if (data["density"] < 0).any():
        note += " An unbiased bar can fall below zero."
    plot.yaxis.formatter = models.PrintfTickFormatter(format="%.3g")
    canvas.add_legend(plot, key)
    canvas.Caption(plot, note)
    fields = {"cell": "@left to @right", "probability": "@probability", "mcse": "@mcse"}
    canvas.add_hover(plot, [body], fields, mode="vline")
    return plot
