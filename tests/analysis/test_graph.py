import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from cpm_dask.analysis.graph import GraphEstimate

NODES = ("a,b", "c", "größe", "d")
PROBABILITIES = [1.004, 0.52, 0.47, -0.002, 0.8, 0.3]
ERRORS = [0.003, 0.02, 0.02, 0.001, 0.01, 0.05]


def estimate(errors=ERRORS):
    mean = np.concatenate([PROBABILITIES, np.arange(1.0, 11.0)])
    mcse = np.concatenate([errors, np.full(10, 0.1)])
    columns = {"mean": mean, "mcse": mcse, "ci_lower": mean - 2 * mcse, "ci_upper": mean + 2 * mcse}
    return GraphEstimate(pd.DataFrame(columns, index=[f"s{i}" for i in range(16)]), NODES)


def test_probabilities_are_labelled_symmetric_and_not_clipped():
    matrix = estimate().edge_probabilities()
    assert tuple(matrix.index) == tuple(matrix.columns) == NODES
    assert matrix.loc["c"].tolist() == [1.004, 0.0, -0.002, 0.8]
    assert matrix.equals(matrix.T)


def test_errors_sit_where_their_probabilities_do():
    assert estimate().edge_errors().loc["d"].tolist() == [0.02, 0.01, 0.05, 0.0]


def test_precision_has_a_diagonal():
    expected = [[1, 2, 3, 4], [2, 5, 6, 7], [3, 6, 8, 9], [4, 7, 9, 10]]
    np.testing.assert_array_equal(estimate().precision(), expected)


def test_median_graph_marks_doubt_on_both_sides_of_a_half():
    assert list(estimate().median_graph().itertuples(index=False, name=None)) == [
        ("a,b", "c", 1.004, 0.003, True, False),
        ("c", "d", 0.8, 0.01, True, False),
        ("a,b", "größe", 0.52, 0.02, True, True),
        ("a,b", "d", 0.47, 0.02, False, True),
    ]
    assert repr(estimate()) == "<GraphEstimate: 4 nodes, 3 edges in the median graph, 2 in doubt>"


def test_without_error_bars_every_edge_is_in_doubt():
    assert estimate(errors=[np.nan] * 6).median_graph()["in_doubt"].tolist() == [True] * 6


def test_a_summary_of_another_size_is_refused():
    with pytest.raises(ValueError, match="9 statistics, not 2"):
        GraphEstimate(pd.DataFrame({"mean": [0.0, 1.0]}), ["a", "b", "c"])


def test_reading_a_graph_loads_no_compiler():
    code = "import sys, cpm_dask.analysis.graph; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
