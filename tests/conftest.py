import os

# The matrices in these tests are small, and test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("NIPYPE_NO_ET", "1")

import logging
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def plain_log():
    """A command that an earlier test ran in this process has kept the log from `caplog`."""
    logging.getLogger("rsdcm_bids").propagate = True


@pytest.fixture(scope="session")
def test_data():
    """The folder of public and simulated data sets, which are not part of the repository."""
    folder = os.environ.get("RSDCM_TEST_DATA")
    if not folder:
        pytest.skip("RSDCM_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def visit(browser):
    """Opens pages, and afterwards checks that they raised no error and fetched nothing."""
    context = browser.new_context(offline=True)
    page, faults = context.new_page(), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on(
        "request",
        lambda request: (
            request.is_navigation_request()
            or request.url.startswith("data:")
            or faults.append(request.url)
        ),
    )

    def visit(path):
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("script").count() == 1
        return page

    yield visit
    context.close()
    assert faults == []
