"""A page as a person uses it. With MRIES_SCREENSHOTS=FOLDER, each look at it is also saved there."""

import os
import re
from pathlib import Path

FLATS = "<img src=x onerror=alert(1)>&amp; \"flats'"
BOILER = '"><i id=x>{{7*7}}</i></script>'
PASSWORD = "correct horse"
PATIENCE_MS = 120_000


class Tab:
    """A browser tab that notes whatever no page of ours should cause."""

    def __init__(self, page, url):
        self.page, self.faults = page, []
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", self.faults.append)
        page.on("console", lambda said: said.text.startswith("Failed to load") or self.faults.append(said.text))
        page.on("request", lambda request: request.url.startswith(url) or self.faults.append(request.url))
        page.goto(url)

    def text(self, selector="body"):
        return " ".join(self.page.locator(selector).inner_text().split())

    def shows(self, words, selector="body"):
        """After the update that the page makes whenever it comes into view."""
        with self.page.expect_event("requestfinished"):
            self.page.evaluate("refresh()")
        return words in self.text(selector)

    def wait_for(self, words, selector="body"):
        self.page.locator(selector).filter(has_text=words).wait_for()

    @property
    def tone(self):
        return self.page.locator(".verdict").get_attribute("class").split()[-1]

    def device(self, name):
        return self.page.locator(".device").filter(has=self.page.get_by_role("heading", name=name, exact=True))

    def log_in(self):
        self.page.get_by_role("link", name="Log in").first.click()
        self.page.get_by_label("Password").fill(PASSWORD)
        self.page.keyboard.press("Enter")
        self.wait_for("Log out")

    def look(self, name):
        """It fits a phone, has no markup from a name, and shows no time in UTC and no unformatted value."""
        for width in (360, 1280):
            self.page.set_viewport_size({"width": width, "height": 800})
            assert self.page.evaluate("document.documentElement.scrollWidth") <= width
            if folder := os.environ.get("MRIES_SCREENSHOTS"):
                self.page.screenshot(path=Path(folder, f"{name}-{width}.png"), full_page=True)
        assert not self.page.locator("img, i").count() and not self.faults
        assert not re.search(r"\d UTC|\dT\d\d:|\bnan\b|\binf\b", self.text())
        return self.text()
