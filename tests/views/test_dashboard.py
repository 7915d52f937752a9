"""The live page: its logic on a document, and the real thing in a browser."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bokeh.document import Document
from bokeh.document.events import ModelChangedEvent
from distributed import Client, LocalCluster
from playwright.sync_api import expect

import cpm_dask as cpm
from cpm_dask.analysis.live import LiveRun, Span
from cpm_dask.views.dashboard import build_page, fill_page
from tests.processes import Process, fetch
from tests.views.browser import open_page, wait_for_drawn
from tests.views.samples import NAMES, QUICK, SCRIPT, TEX, awkward_model


def live(result):
    run = LiveRun(replace(result._state), result._estimates, result.store)
    run.publish(result._estimates)
    return run


class Visit:
    """A browser's session, without the browser."""

    def __init__(self, runs):
        self.document, self.changes = Document(), []
        build_page(self.document, lambda: runs)
        with ThreadPoolExecutor(1) as pool:  # Playwright may have left a loop in this thread.
            pool.submit(asyncio.run, fill_page(self.document, lambda: runs)).result()
        self.document.on_change(self.changes.append)
        (callback,) = self.document.session_callbacks
        self.tick_unanswered = callback.callback

    def tick(self):
        self["foot"].tags = list(self["page"].tags)
        self.tick_unanswered()

    def __getitem__(self, name):
        return self.document.get_model_by_name(name)


def test_the_page_follows_the_newest_run_until_another_is_chosen(result, empty, wide):
    runs = {}
    visit = Visit(runs)
    assert "There is no run yet" in visit["head"].text
    runs |= {"first": live(result), "second": live(empty)}
    visit.tick()
    assert visit["run"].value == "second"
    assert "no estimate yet" in visit["warnings"].text
    visit["run"].value = "first"
    runs["third"] = live(wide)
    visit.tick()
    assert "12 of 12" in visit["head"].text
    assert "not a credible interval" in visit["table"].text
    del runs["first"]
    visit.tick()
    visit["statistic"].value = "f[992]"
    assert "Rows 991 to 1,000 of 1,000" in visit["table"].text


def test_an_update_sends_little_with_a_thousand_statistics_and_two_hundred_lanes(wide):
    run = live(wide)
    run.state.roster = replace(run.state.roster, started=5000)
    run.ended.extend(Span(i, i % 200, i // 200, i // 200 + 1, "finished") for i in range(5000))
    visit = Visit({"wide": run})
    models = set(visit.document.models)
    assert any(
        "latest 2,000 of 5,000" in str(getattr(m, "text", "")).replace("\n", " ") for m in models
    )
    visit.tick()
    assert not visit.changes

    run.state.elapsed += 1
    run.publish(run.estimates._replace(table=run.estimates.table + 1))
    visit.tick()
    changed = [event for event in visit.changes if isinstance(event, ModelChangedEvent)]
    assert sum(len(event.new) for event in changed) < 10_000
    tables = [event.model.data for event in visit.changes if hasattr(event.model, "data")]
    assert 0 < sum(len(column) for table in tables for column in table.values()) < 100
    assert set(visit.document.models) == models


def test_a_slow_browser_skips_updates_and_then_gets_the_latest(result):
    run = live(result)
    visit = Visit({"run": run})
    for finished in (1, 2, 3):
        run.publish(run.estimates._replace(pairs=run.estimates.pairs | {"finished": finished}))
        visit.tick_unanswered()
    assert "<b>1 of 12" in visit["head"].text
    visit.tick()
    assert "<b>3 of 12" in visit["head"].text


def test_the_history_stays_bounded_and_ends_now(result):
    run = LiveRun(replace(result._state), result._estimates, "")
    for count in range(1, 3000):
        run.state.elapsed = count / 4
        run.publish(run.estimates._replace(pairs={"finished": count}))
    seconds = run.convergence(0)[:, 0]
    assert 100 < len(seconds) <= 257
    assert (seconds[0], seconds[-1]) == (0.25, 2999 / 4)
    assert np.diff(seconds).max() < 0.02 * seconds[-1]


def test_the_page_updates_in_a_browser(client, tmp_path):
    run = cpm.submit(
        awkward_model(), client=client, store=tmp_path / "run.zarr", budget="10min",
        name="<i>live</i>", **QUICK | {"length": 100},
    )  # fmt: skip
    try:
        with open_page() as page:
            page.goto(run.dashboard_link)
            expect(page.locator(".navbar a[href='cpm']")).to_be_visible()
            expect(page.locator(".name")).to_have_text("<i>live</i>")
            expect(page.locator(".chip.now")).to_have_text("sampling")
            expect(page.locator("td:first-child")).to_have_text(["x", *NAMES])
            finished = page.locator(".tiles div", has_text="pairs finished")
            expect(finished).not_to_have_text(finished.text_content())
            page.wait_for_function("Bokeh.documents[0].get_model_by_name('foot').tags[0] > 0")
            run.cancel()
            expect(page.locator(".chip.now")).to_have_text("cancelled")
            page.get_by_label("Statistic").select_option(TEX)
            mean = page.locator("tr.chosen", has_text=TEX).locator("td").nth(1).text_content()
            wait_for_drawn(page, f"{TEX} = {mean}")
    finally:
        run.cancel()
    answer = run.result().to_dict()
    assert float(mean) == pytest.approx(
        answer["estimates"][TEX]["mean"], abs=answer["estimates"][TEX]["mcse"]
    )
    assert json.loads(fetch(f"{run.dashboard_link}.json"))[run.name] == answer


@pytest.mark.slow
def test_behind_a_prefix_from_no_run_to_a_live_edge_matrix_and_its_report(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40, 3)).cumsum(axis=1), columns=[SCRIPT, TEX, "größe"])
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"http_prefix": "/team/dask", "preload": "cpm_dask.service.preload"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        open_page() as page,
    ):  # fmt: skip
        base = f"http://127.0.0.1:{cluster.scheduler.http_server.port}/team/dask"
        page.goto(f"{base}/workers")
        page.locator(".navbar a[href='cpm']").click()
        expect(page.locator(".name")).to_have_text("There is no run yet")
        assert fetch(f"{base}/cpm.json") == "{}"

        model = cpm.models.GaussianGraph(table)
        run = cpm.submit(model, client=client, store=tmp_path / "run.zarr", pairs=12, **QUICK)
        assert run.dashboard_link == page.url == f"{base}/cpm"
        result = run.result()
        expect(page.locator(".chip.now")).to_have_text("finished")
        probability = f"{result.graph.edge_probabilities().iloc[0, 2]:.2f}"
        for words in (SCRIPT, TEX, "größe", probability):
            wait_for_drawn(page, words)

        result.report(tmp_path / "report.html")
        page.goto((tmp_path / "report.html").as_uri())
        for words in ("Median probability graph", "Edge probabilities", TEX, probability):
            wait_for_drawn(page, words)


_IMPORTS = """
import asyncio, concurrent.futures.thread, sys
import scipy.special, distributed.dashboard.scheduler
from bokeh.document import Document
import cpm_dask as cpm
from cpm_dask.analysis.live import LiveRun
from cpm_dask.store.location import Location
from cpm_dask.store.reader import StoreReader
state, estimates, _ = StoreReader(Location(sys.argv[1])).conclude()
from cpm_dask.views.dashboard import build_page, fill_page
before = set(sys.modules)
document = Document()
build_page(document, dict)
asyncio.run(fill_page(document, lambda: {"run": LiveRun(state, estimates, "")}))
document.to_json()
print(*set(sys.modules) - before, *{"numba"} & before)
"""


@pytest.mark.slow
def test_a_visit_makes_the_scheduler_import_nothing(result, tmp_path):
    assert Process(tmp_path, "-c", _IMPORTS, result.store).finish().split() == []
