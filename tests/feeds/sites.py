"""An aggregator's folder with a day of made-up prices, and what a mock's prices come to in it."""

from datetime import UTC, datetime

from cloud_broker.folder import load_site
from messages.timeline import Span, minute_of
from tests.feeds.mocks import DAY, HOUR, MINUTE, moments


def write_site(folder, first_day, minutes=60, currency="EUR", zone="Europe/Berlin", settings="", fees=None):
    folder.mkdir(exist_ok=True)
    (folder / "system.toml").write_text(
        f'format = 1\nname = "x"\ncurrency = "{currency}"\nstep_hours = {minutes / 60}\nregions = ["a"]\n'
        f'timezone = "{zone}"\n{settings}\n'
    )
    start = datetime.combine(first_day, datetime.min.time(), UTC)
    rows = [f"{at:%FT%R}+00:00,{0.05 + at.hour / 200:g},0.04" for at in moments(start, start + DAY, minutes * MINUTE)]
    lines = [
        "time,electricity,gas" + ",electricity_fees" * bool(fees),
        *(row + f",{fees}" * bool(fees) for row in rows),
    ]
    (folder / "prices.csv").write_text("\n".join(lines) + "\n")
    return folder


def feed_text(mock, service, zone="DE-LU", more=""):
    return f'[[price_feeds]]\nservice = "{service}"\nzone = "{zone}"\nurl = "{mock.url(service)}"\n{more}\n'


def planned_prices(folder, start, end):
    """Per MWh, as a plan would hand them out; and the number of steps that had none of their own."""
    site = load_site(folder)
    system, filled = site.over(Span(minute_of(start), (end - start) // MINUTE // site.step_minutes, site.step_minutes))
    return [1000 * price for price in system.electricity_price], filled


def true_prices(mock, start, end, step=HOUR):
    return [mock.mean_price(at, step) for at in moments(start, end, step)]
