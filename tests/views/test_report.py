"""The report and the notebook's figures, which work with no network."""

import html
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect

import cpm_dask as cpm
from cpm_dask.store import format
from tests.views.browser import open_page, wait_for_drawn, wait_for_figures
from tests.views.samples import NAMES, RUN_NAME, SCRIPT, TEX


def test_a_run_with_no_estimate_has_a_report_that_says_so(empty, tmp_path):
    empty.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "There is no estimate yet" in page
    assert "<td>seed</td><td>1</td>" in page
    assert empty.store not in page


@pytest.mark.slow
def test_the_report_works_offline(result, tmp_path):
    result.report(tmp_path / "report.html")
    with open_page(offline=True) as page:
        page.goto((tmp_path / "report.html").as_uri())
        wait_for_figures(page)
        expect(page.locator(".name")).to_have_text(RUN_NAME)
        expect(page.locator(".estimates td:first-child")).to_have_text(["x", *NAMES])
        expect(page.locator("main")).to_contain_text("not a credible interval")
        for name, value in {"seed": "1", "particles": "16", "cpm-dask": cpm.__version__}.items():
            expect(page.get_by_role("row", name=f"{name} {value}", exact=True)).to_be_visible()
        for name in NAMES:
            wait_for_drawn(page, f"Posterior of {name}")
        for title in ("Meeting times", "Distance from", "Lanes", "Temperature", "Variance × time"):
            wait_for_drawn(page, title)


@pytest.mark.slow
def test_a_plot_draws_itself_in_a_page_that_has_no_bokeh(result, tmp_path):
    (tmp_path / "cell.html").write_text(
        f'<meta charset="utf-8">{result.plot()._repr_html_()}', "utf-8"
    )
    with open_page(offline=True) as page:
        page.goto((tmp_path / "cell.html").as_uri())
        frame = page.frames[1]
        wait_for_figures(frame)
        wait_for_drawn(frame, TEX)
        # Point at the second row, whose name is markup.
        x, y = frame.evaluate(
            """() => {
                const plot = [...Bokeh.index.all_views()].find(view => view.frame != null);
                return [plot.frame.bbox.hcenter, plot.frame.y_scale.compute(1)];
            }"""
        )
        frame.locator("body").hover(position={"x": x, "y": y})
        expect(frame.locator(".bk-tooltip-row-value").first).to_have_text(SCRIPT)
        assert frame.evaluate("document.documentElement.scrollHeight <= innerHeight")


@pytest.mark.slow
def test_a_long_report_has_every_row_and_survives_lost_traces(wide, tmp_path):
    store = Path(shutil.copytree(wide.store, tmp_path / "copy.zarr"))
    for chunk in (store / format.TRACES).glob("c.*"):
        chunk.unlink()
    cpm.load(store).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(f"<td>{html.escape(name)}</td>" in page for name in wide.summary().index)
    assert "of 1,000 statistics. Result.plot draws any other" in page
    assert "No variance time plot. Cannot read the trace" in page
    assert "No autocorrelation times" in page
