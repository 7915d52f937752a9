"""A Gaussian graphical model: the matrix of edge probabilities, and the median graph."""

from collections.abc import Sequence

import numpy as np
from bokeh import models, palettes
from bokeh.models.annotations.legends import ColorBar
from bokeh.transform import transform

from cpm_dask.analysis.graph import GraphEstimate
from cpm_dask.views.figures import canvas
from cpm_dask.views.figures.canvas import Figure, Numbers
from cpm_dask.views.text import printable

_SIDE = 680
_MOST_NODES_WITH_NUMBERS = 14


class EdgeMatrix:
    """Probabilities above the diagonal and their standard errors below, as in the paper."""

    def __init__(self) -> None:
        self.plot = plot = canvas.new_figure(
            "Edge probabilities and their standard errors",
            height=_SIDE,
            x_range=(0, 1),
            y_range=(1, 0),
            max_width=canvas.WIDTH,
        )
        self._nodes: Sequence[str] = ()
        self._source = source = canvas.empty_source("a", "b", "probability", "mcse")
        probabilities = models.LinearColorMapper(palette=palettes.Blues256[:20:-1], low=0, high=1)
        self._errors = models.LinearColorMapper(palette=palettes.Oranges256[:60:-1], low=0, high=1)
        self._names = models.CustomJSHover(args={"nodes": []}, code="return nodes[value]")
        self._numbers, cells = [], []
        for x, y, column, colours, words, digits in (
            ("b", "a", "probability", probabilities, "posterior probability of the edge", 2),
            ("a", "b", "mcse", self._errors, "Monte Carlo standard error", 3),
        ):
            fill = transform(column, colours)
            cells.append(plot.rect(x, y, 1, 1, source=source, fill_color=fill, line_color="white"))
            bar = ColorBar(
                color_mapper=colours, title=words, height=9, width=220, padding=2,
                title_text_font_style="normal", title_text_font_size="11px",
                title_text_color=canvas.GREY, major_tick_line_color=None,
                location="center_right" if column == "probability" else "center_left",
                ticker=models.BasicTicker(desired_num_ticks=4),
                formatter=models.BasicTickFormatter(use_scientific=False),
            )  # fmt: skip
            plot.add_layout(bar, "above" if column == "probability" else "below")
            written = models.CustomJSTransform(
                v_func=f"return Array.from(xs, x => isFinite(x) ? x.toFixed({digits}) : '')"
            )
            ink = models.LinearColorMapper(palette=[canvas.INK] * 3 + ["white"] * 2, low=0, high=1)
            number = plot.text(
                x, y, text=transform(column, written), source=source, text_font_size="10px",
                text_align="center", text_baseline="middle", text_color=transform(column, ink),
            )  # fmt: skip
            self._numbers.append(number)
        plot.grid.visible = False
        plot.axis.axis_line_color = plot.axis.major_tick_line_color = None
        plot.xaxis.major_label_orientation = np.pi / 3
        self._caption = canvas.Caption(plot, columns=66)
        fields = {
            "edge": "@a{name} – @b{name}",
            "probability": "@probability{0.000}",
            "mcse": "@mcse{0.0000}",
        }
        canvas.add_hover(plot, cells, fields, formatters={"@a": self._names, "@b": self._names})

    def show(self, nodes: Sequence[str], table: Numbers) -> None:
        """`table` is the summary's, whose first rows are the edges, or has no rows yet."""
        count, plot = len(nodes), self.plot
        if nodes != self._nodes:
            self._nodes = nodes
            self._names.args = {"nodes": [printable(node) for node in nodes]}
            plot.x_range.update(
                start=-0.5, end=count - 0.5, reset_start=-0.5, reset_end=count - 0.5
            )
            plot.y_range.update(
                start=count - 0.5, end=-0.5, reset_start=count - 0.5, reset_end=-0.5
            )
            for axis in plot.axis:
                canvas.name_ticks(axis, nodes)
                axis.major_label_text_font_size = f"{min(12, max(5, 400 // count))}px"
            for number in self._numbers:
                number.visible = count <= _MOST_NODES_WITH_NUMBERS
        a, b = np.triu_indices(count if len(table) else 0, 1)
        probability, mcse = table[: len(a), 0], table[: len(a), 1]
        canvas.put(self._source, a=a, b=b, probability=probability, mcse=mcse)
        self._errors.high = float(np.nan_to_num(mcse).max(initial=0)) or 1.0
        note = "Below the diagonal is the error of computation, which shrinks as pairs finish."
        if outside := int(((probability < -1e-9) | (probability > 1 + 1e-9)).sum()):
            note += f" {outside} unbiased estimates lie outside [0, 1], and take the end's colour."
        self._caption.show(note)


def median_graph(graph: GraphEstimate) -> Figure:
    """The edges of probability above ½ on a circle, with those that a longer run could change."""
    edges, nodes = graph.median_graph(), graph.nodes
    angles = np.empty(len(nodes))
    angles[_neighbours_together(graph)] = np.pi / 2 - 2 * np.pi * np.arange(len(nodes)) / len(nodes)
    x, y = np.cos(angles), np.sin(angles)
    labels = [canvas.label(node) for node in nodes]
    reach = 1 / (1 - min(0.55, 0.08 + 0.018 * max(map(len, labels))))
    plot = canvas.new_figure(
        f"Median probability graph: {edges['included'].sum()} edges among {len(nodes)} nodes",
        height=_SIDE,
        max_width=canvas.WIDTH,
        match_aspect=True,
    )
    plot.axis.visible = plot.grid.visible = False
    plot.scatter([-reach, reach], [-reach, reach], alpha=0)
    plot.x_range.range_padding = plot.y_range.range_padding = 0
    key = {}
    for words, chosen, colour, dash in (
        ("probability above ½", ~edges["in_doubt"], canvas.BLUE, "solid"),
        ("above ½, in doubt", edges["in_doubt"] & edges["included"], canvas.ORANGE, "solid"),
        ("below ½, in doubt", ~edges["included"], canvas.GREY, "dashed"),
    ):
        if (rows := edges[chosen]).empty:
            continue
        a, b = ([nodes.index(node) for node in rows[end]] for end in "ab")
        source = models.ColumnDataSource(
            {
                "x0": x[a],
                "y0": y[a],
                "x1": x[b],
                "y1": y[b],
                "edge": [printable(f"{nodes[i]} – {nodes[j]}") for i, j in zip(a, b, strict=True)],
                "probability": rows["probability"].to_numpy(),
                "mcse": rows["mcse"].to_numpy(),
                "width": 0.5 + 2.5 * rows["probability"].to_numpy().clip(0, 1) ** 2,
            }
        )
        key[words] = plot.segment(source=source, color=colour, line_dash=dash, line_width="width")
    plot.scatter(x, y, size=11, fill_color="white", line_color=canvas.INK, line_width=1.5)
    is_left = x < -1e-9
    plot.text(
        1.06 * x, 1.06 * y, text=labels, angle=angles + np.pi * is_left,
        text_align=["right" if left else "left" for left in is_left], text_baseline="middle",
        text_font_size="12px", text_color=canvas.INK,
    )  # fmt: skip
    canvas.add_legend(plot, key)
    canvas.Caption(
        plot,
        "Thicker edges are more probable. An edge is in doubt while the 95% interval of its Monte "
        "Carlo error holds ½: a longer run could put it on the other side.",
    )
    fields = {"edge": "@edge", "probability": "@probability{0.000}", "mcse": "@mcse{0.0000}"}
    canvas.add_hover(plot, list(key.values()), fields)
    return plot


def _neighbours_together(graph: GraphEstimate) -> list[int]:
    """An order of the nodes in which joined ones are close, so that few edges cross."""
    from scipy.cluster import hierarchy
    from scipy.sparse.csgraph import shortest_path
    from scipy.spatial.distance import squareform

    hops = shortest_path(graph.edge_probabilities().to_numpy() > 0.5, "D", unweighted=True)
    distances = squareform(np.minimum(hops, len(hops)))
    return list(
        hierarchy.leaves_list(hierarchy.linkage(distances, "average", optimal_ordering=True))
    )
