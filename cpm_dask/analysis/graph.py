"""The estimates of a Gaussian graphical model, arranged by node.

The model's statistics are one indicator for each pair of nodes, then the upper triangle of the
precision matrix, both row by row. They are read by position, so a node may have any name.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd


class GraphEstimate:
    """Edge probabilities, the precision matrix and the median probability graph."""

    def __init__(self, summary: pd.DataFrame, nodes: Sequence[str]) -> None:
        #: The table's column names, in the table's order.
        self.nodes = tuple(nodes)
        count = len(self.nodes)
        if len(summary) != count**2:
            raise ValueError(
                f"A graph on {count} nodes has {count**2} statistics, not {len(summary)}."
            )
        pairs = count * (count - 1) // 2
        self._edges = summary.iloc[:pairs]
        self._precision = summary.iloc[pairs:]

    def __repr__(self) -> str:
        edges = self.median_graph()
        return (
            f"<GraphEstimate: {len(self.nodes)} nodes, {edges['included'].sum()} edges in the "
            f"median graph, {edges['in_doubt'].sum()} in doubt>"
        )

    def edge_probabilities(self) -> pd.DataFrame:
        """The posterior probability of each edge, as a symmetric matrix with a zero diagonal.

        An unbiased estimate can fall a little outside [0, 1]. It is not clipped.
        """
        return self._symmetric(self._edges["mean"], from_diagonal=1)

    def edge_errors(self) -> pd.DataFrame:
        """The Monte Carlo standard errors of `edge_probabilities`."""
        return self._symmetric(self._edges["mcse"], from_diagonal=1)

    def precision(self) -> pd.DataFrame:
        """The posterior mean of the precision matrix, averaged over graphs.

        It is on the scale of the data *after* the model's transform: by default, of standardised
        columns. Divide entry (a, b) by the two columns' standard deviations for the original units.
        """
        return self._symmetric(self._precision["mean"], from_diagonal=0)

    def median_graph(self) -> pd.DataFrame:
        """The edges that are in the median probability graph or may be, the most probable first.

        An edge is `included` if its estimated probability exceeds ½. It is `in_doubt` if the 95%
        interval of its Monte Carlo error holds ½, or is not known yet: a longer run could put it
        on the other side. Pairs of nodes that are neither have no row.
        """
        first, second = np.triu_indices(len(self.nodes), 1)
        edges = self._edges.reset_index(drop=True)
        table = pd.DataFrame(
            {
                "a": [self.nodes[node] for node in first],
                "b": [self.nodes[node] for node in second],
                "probability": edges["mean"],
                "mcse": edges["mcse"],
                "included": edges["mean"] > 0.5,
                "in_doubt": ~((edges["ci_lower"] > 0.5) | (edges["ci_upper"] < 0.5)),
            }
        )
        return table[table["included"] | table["in_doubt"]].sort_values(
            "probability", ascending=False, kind="stable", ignore_index=True
        )

    def _symmetric(self, values: pd.Series, from_diagonal: int) -> pd.DataFrame:
        matrix = np.zeros((len(self.nodes), len(self.nodes)))
        rows, columns = np.triu_indices(len(self.nodes), from_diagonal)
        matrix[rows, columns] = matrix[columns, rows] = values.to_numpy()
        return pd.DataFrame(matrix, index=list(self.nodes), columns=list(self.nodes))
