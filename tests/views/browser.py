"""Headless Chromium, with no way out of this machine and an eye on the console."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
]
#: Records every string that is drawn on a canvas. TeX would be drawn as a picture instead.
_SPY = """
window.drawn = new Set();
const fillText = CanvasRenderingContext2D.prototype.fillText;
CanvasRenderingContext2D.prototype.fillText = function (words, ...rest) {
    window.drawn.add(String(words).replaceAll("\\u2060", ""));
    return fillText.call(this, words, ...rest);
};
"""


@contextmanager
def open_page(*, offline=False):
    """A page that fails the test on a console error, a dialog or a request to anywhere else."""
    from playwright.sync_api import expect, sync_playwright

    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (program := next(found, None)) is None:
        pytest.skip("Chromium is not on PATH")
    faults = []

    def guard(route):
        address = urlsplit(route.request.url)
        if address.scheme == "file" or (address.hostname == "127.0.0.1" and not offline):
            route.continue_()
        else:
            faults.append(f"request to {route.request.url}")
            route.abort()

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(120_000)
        expect.set_options(timeout=120_000)
        page.add_init_script(_SPY)
        page.route("**/*", guard)
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        try:
            yield page
        finally:
            browser.close()
            assert not faults


def wait_for_drawn(page, words):
    """Wait until a figure has drawn a string that holds these words."""
    page.wait_for_function("words => [...drawn].some(each => each.includes(words))", arg=words)


def wait_for_figures(page):
    page.wait_for_function("window.Bokeh?.documents[0]?.is_idle")
