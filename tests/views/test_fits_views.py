"""A run of many fits on the live page, in the report and in a notebook."""

import pytest
from playwright.sync_api import expect
from scipy import stats

import cpm_dask as cpm
from tests.service.test_fits import QUICK, normal_mean
from tests.views.browser import open_page, wait_for_drawn
from tests.views.samples import SCRIPT, TEX

NAMES = ["plain", TEX, SCRIPT]


@pytest.fixture(scope="module")
def run(client):
    broken = cpm.Model({"x": stats.norm()}, lambda p: p["y"])
    models = dict(zip(NAMES, [normal_mean(0), normal_mean(1), broken], strict=True))
    run = cpm.submit(models, pairs=24, client=client, **QUICK)
    run.result()
    return run


def test_a_notebook_shows_names_as_text_with_the_failed_fit_first(run):
    results = run.result()
    html = results._repr_html_()
    assert SCRIPT not in html + results.summary()._repr_html_() + run._repr_html_()
    assert html.index("<td>&lt;") < html.index("<td>plain")
    assert "3 fits, 1 failed" in repr(run)
    with pytest.raises(cpm.InputError, match=r'no statistic "y". There are "x"'):
        results.plot("y")


@pytest.mark.slow
def test_the_live_page_and_the_report_have_a_forest_plot(run, tmp_path):
    run.result().report(tmp_path / "report.html")
    with open_page() as page:
        for address in (run.dashboard_link, (tmp_path / "report.html").as_uri()):
            page.goto(address)
            if address == run.dashboard_link:
                page.get_by_label("Run").select_option(run.name)
            names = page.locator("table.estimates td:first-child")
            expect(names).to_have_text([f"{SCRIPT} fit_failed", "plain", TEX])
            wait_for_drawn(page, "x, in 3 fits")
            wait_for_drawn(page, TEX)
