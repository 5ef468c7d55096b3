"""A real browser for tests: the Chromium on PATH, kept from calling home."""

import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager

import pytest
from playwright.sync_api import Page, sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


@contextmanager
def chromium_page(width: int = 1100, height: int = 1000) -> Iterator[Page]:
    """Skips the test if there is no Chromium. Playwright allows one of these at a time in a thread."""
    executable = next(filter(None, map(shutil.which, NAMES)), None)
    if executable is None:
        pytest.skip("Chromium is not on PATH")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=executable, args=QUIET)) as browser,
    ):
        yield browser.new_page(viewport={"width": width, "height": height})
