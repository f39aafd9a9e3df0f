"""A report in headless Chromium. Leaving it fails the test if it logged an error or fetched."""

import io
import re
import shutil
from contextlib import ExitStack
from itertools import product

import numpy as np
import pytest
from PIL import Image

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)


class Report:
    def __init__(self, folder, width=1100, touch=False):
        self.address, self.touch = (folder / "report.html").as_uri(), touch
        self.screen = {"viewport": {"width": width, "height": 800}, "has_touch": touch}

    def __enter__(self):
        if not CHROMIUM:
            pytest.skip("Chromium is not installed")
        from playwright.sync_api import sync_playwright

        with ExitStack() as stack:
            browser = stack.enter_context(sync_playwright()).chromium.launch(
                executable_path=CHROMIUM
            )
            stack.callback(browser.close)
            page = browser.new_page(**self.screen, is_mobile=self.touch, offline=True)
            self.page, self.faults = page, []
            page.on("console", lambda message: self.faults.append(message.text))
            page.on("pageerror", lambda error: self.faults.append(error.message))
            page.on("dialog", lambda dialog: (self.faults.append(dialog.message), dialog.dismiss()))
            page.on("request", self._fetched)
            page.goto(self.address)
            page.wait_for_selector("#map[data-ready]", timeout=60_000)
            self._close = stack.pop_all().close
        return self

    def __exit__(self, *_):
        self._close()
        assert not self.faults, self.faults

    def _fetched(self, request):
        if request.url != self.address and not request.url.startswith(("data:", "blob:")):
            self.faults.append(request.url)

    def place(self, across, down):
        """On the screen, from shares of the map's frame."""
        self.page.locator("#map").scroll_into_view_if_needed()
        box = self.page.locator("#map").bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def point(self, across, down):
        """What is said of a place under the pointer, or under a finger."""
        (self.page.touchscreen.tap if self.touch else self.page.mouse.move)(
            *self.place(across, down)
        )
        readout = self.page.locator("#readout")
        return readout.inner_text() if readout.is_visible() else ""

    def numbers(self, across, down, pattern):
        found = re.search(pattern, self.point(across, down))
        return found and [float(text.replace(",", "")) for text in found.groups()]

    def first_numbers(self, pattern):
        places = product(np.linspace(0.5, 0.8, 14), np.linspace(0.05, 0.95, 35))
        return next(filter(None, (self.numbers(*place, pattern) for place in places)))

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()

    def colour(self, across, down):
        """As it is drawn, from 0 to 1."""
        x, y = self.place(across, down)
        self.page.mouse.move(0, 0)
        self.page.evaluate(
            "new Promise(f => requestAnimationFrame(() => requestAnimationFrame(f)))"
        )
        png = self.page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
        return np.array(Image.open(io.BytesIO(png)).convert("RGB"))[0, 0] / 255
