"""The figures hold the result's own numbers, and say what they leave out."""

import copy
import html
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bokeh import models

import cpm_dask as cpm
from cpm_dask.analysis.graph import GraphEstimate
from cpm_dask.analysis.lane_rule import Failure
from cpm_dask.views.figures.chains import MeetingTimes
from cpm_dask.views.figures.estimates import estimates
from cpm_dask.views.figures.graph import EdgeMatrix, median_graph
from tests.views.samples import QUICK, SCRIPT, TEX, awkward_model


def data_with(plot, column):
    """The largest table behind a figure that has this column."""
    tables = [source.data for source in plot.select({"type": models.ColumnDataSource})]
    return max((t for t in tables if column in t), key=lambda t: len(t[column]))


def words(plot):
    titles = plot.select({"type": models.Title})
    return " ".join(title.text for title in titles).replace("\n", " ")


def test_estimates_are_the_summary(result):
    plot, summary = result.plot(), result.summary()
    data = data_with(plot, "ci_lower")
    assert data["name"] == list(summary.index)
    for column in summary.columns.drop("ess"):
        np.testing.assert_array_equal(data[column], summary[column])
    assert "not a credible interval" in words(plot)


def test_an_array_is_drawn_whole_by_its_name(wide):
    data = data_with(wide.plot("estimates", "f"), "ci_lower")
    assert data["name"] == [f"f[{j}]" for j in range(993)]


def test_scales_far_apart_get_their_own_panels_and_a_shortened_plot_says_so():
    scales = 100.0 ** np.arange(15)
    plot = estimates([f"s{n}" for n in range(15)], np.outer(scales, [1, 0.01, 0.98, 1.02, 0.1]))
    assert len(plot.children) == 12
    assert "Only the first 12 of 15 statistics" in words(plot)


def test_histogram_has_error_bars_and_both_intervals(result):
    plot, cells = result.plot("histogram", TEX), result.histogram(TEX)
    cells = cells[np.isfinite(cells["right"] - cells["left"])]
    data = data_with(plot, "density")
    np.testing.assert_allclose(data["high"], cells["density"] + 2 * cells["density_mcse"])
    key = {item.label.value: item.renderers[0].data_source.data for item in plot.legend[0].items}
    credible = result.credible_intervals().loc[TEX, ["credible_lower", "credible_upper"]]
    np.testing.assert_array_equal(key["95% credible interval"]["x"], credible)
    np.testing.assert_array_equal(
        key["95% Monte Carlo interval of the mean"]["x"],
        result.summary().loc[TEX, ["ci_lower", "ci_upper"]],
    )
    assert "$$" not in words(plot)
    assert "not a credible interval" in words(plot)


def test_convergence_ends_at_the_estimate(result):
    for name in ("a,b", "x"):
        plot = result.plot("convergence", name)
        data = data_with(plot, "mcse")
        last = [data[column][-1] for column in ("mean", "mcse", "lower", "upper")]
        assert last == result.summary().loc[name].tolist()[:4]
        assert data["mean"][0] in result.to_xarray()["estimate"].sel(statistic=name).values
    assert "not a credible interval" in words(plot)


def test_diagnostics_are_the_results(result):
    meetings = data_with(result.plot("meeting_times"), "pairs")
    assert np.repeat(meetings["first"], meetings["pairs"].astype(int)).tolist() == sorted(
        result.meeting_times()
    )
    bound = data_with(result.plot("total_variation"), "bound")["bound"]
    np.testing.assert_array_equal(bound, result.total_variation_bound())
    longest = data_with(result.plot("variance_time", "x"), "variance_time")["variance_time"]
    np.testing.assert_array_equal(
        longest, result.variance_time("x").query("burn_in == 0")["variance_time"]
    )
    temperatures = data_with(result.plot("temperatures"), "temperature")["temperature"]
    assert (np.diff(temperatures) > 0).all()
    assert temperatures[-1] == 1
    assert sorted(data_with(result.plot("lanes"), "lane")["pair"]) == list(range(12))


def test_widely_spread_meeting_times_share_bars_and_none_is_lost(result):
    view = MeetingTimes()
    view.show({1: 5, 2: 1, 600: 2}, result._state.schedule)
    assert data_with(view.plot, "pairs")["pairs"][[0, -1]].tolist() == [6, 2]
    assert "2 of 8 pairs met after" in words(view.plot)
    assert "A bar spans 10 steps" in words(view.plot)


def test_unfinished_pairs_fill_their_gaps_in_the_lane(result):
    run = copy.copy(result._run)
    run.pairs = pd.DataFrame({"lane": 0, "started": [1.0, 5.0], "seconds": 2.0}, [0, 2])
    roster = replace(run.state.roster, open={3: 0}, failed={1: Failure(0, "raised", "")})
    run.state = replace(run.state, roster=roster, elapsed=8.0)
    assert run.spans() == [
        (0, 0, 1, 3, "finished"),
        (1, 0, 3, 5, "failed"),
        (2, 0, 5, 7, "finished"),
        (3, 0, 7, 8, "cancelled"),
    ]


def test_graph_figures_place_each_edge_and_clip_nothing():
    mean, mcse = np.r_[1.02, 0.49, 0.1, np.ones(6)], np.r_[0.02, 0.03, 0.01, np.ones(6)]
    table = np.column_stack([mean, mcse, mean - 2 * mcse, mean + 2 * mcse, mcse])
    view = EdgeMatrix()
    view.show(["a", "b", "c"], table)
    data = data_with(view.plot, "probability")
    cells = zip(data["a"], data["b"], data["probability"], data["mcse"], strict=True)
    assert list(cells) == [(0, 1, 1.02, 0.02), (0, 2, 0.49, 0.03), (1, 2, 0.1, 0.01)]
    assert "outside [0, 1]" in words(view.plot)

    summary = pd.DataFrame(table, columns=["mean", "mcse", "ci_lower", "ci_upper", "sd"])
    key = median_graph(GraphEstimate(summary, ["a", "b", "c"])).legend[0].items
    assert {item.label.value: item.renderers[0].data_source.data["edge"] for item in key} == {
        "probability above ½": ["a – b"],
        "below ½, in doubt": ["a – c"],
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pie"], "The kinds are estimates, histogram"),
        (["histogram", "y"], 'no statistic "y"'),
        (["estimates", "y"], 'no statistic "y"'),
        (["lanes", "x"], "takes no statistic"),
        (["edges"], "Only a GaussianGraph"),
        (["graph"], "Only a GaussianGraph"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(result, arguments, message):
    with pytest.raises(cpm.InputError, match=message):
        result.plot(*arguments)


def test_a_run_without_pairs_explains_itself(empty):
    with pytest.raises(cpm.InputError, match="no estimate yet"):
        empty.plot()
    assert "no estimate yet" in empty._repr_html_()


def test_tables_keep_names_as_text_and_explain_the_interval(result):
    for shown in (result, result.summary(), result.reestimate(burn_in=0)):
        page = shown._repr_html_()
        assert "<script>" not in page
        assert html.escape(SCRIPT) in page
        assert "mathjax_ignore" in page
        assert "not a credible interval" in page
        assert "not a credible interval" in " ".join(repr(shown).split())
        assert "[red]x" in repr(shown)


def test_shortened_tables_say_so(wide, client, tmp_path):
    assert "The first 20 of 1,000 statistics" in wide._repr_html_()
    assert "and 960 more" in repr(wide)
    run = cpm.submit(awkward_model(2), client=client, store=tmp_path / "a.zarr", pairs=2, **QUICK)
    run.result()
    assert "Only the first 8 statistics" in run._repr_html_()
    assert run.dashboard_link in run._repr_html_()
    assert "only the first 8 statistics" in repr(run)
