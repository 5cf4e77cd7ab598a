"""Make the README's pictures of the two pages, from the bundled campus. It needs Chromium and Mosquitto.

python benchmarks/page_pictures.py docs
"""

import argparse
import shutil
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from page_site import CLOUD, ZONE, LiveSite, campus
from playwright.sync_api import sync_playwright

START, HOURS = datetime(2026, 4, 13, 22, tzinfo=ZONE), 12
PICTURES = {"owner-page.png": ("school", "#ahead > .cards"), "operator-page.png": (CLOUD, "#month")}
"""Each with its service, and the last element that it shows."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    with TemporaryDirectory() as scratch, LiveSite(Path(scratch), campus(START), 24).running() as site:
        site.start(*site.regions, CLOUD)
        site.until(lambda: all(message and message["run"] for message in site.sites.set_points.values()))
        site.tick()
        for _ in range(HOURS):
            site.next_step()
        with sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1040, "height": 800})
            # The first visit makes the aggregator fetch the metered import.
            page.goto(site.url(CLOUD))
            site.tick(720)
            site.tick(60)
            for name, (service, last) in PICTURES.items():
                page.goto(site.url(service))
                box = page.locator(last).bounding_box()
                assert box
                clip = {"x": 0, "y": 0, "width": 1040, "height": box["y"] + box["height"] + 10}
                page.screenshot(path=folder / name, full_page=True, clip=clip)


if __name__ == "__main__":
    main()
