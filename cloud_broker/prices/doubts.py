"""What is doubtful about a prices.csv that can be read: its unit, and its age. Plans go on, and health says so."""

from datetime import datetime

import numpy as np

from cloud_broker.folder import PRICES_FILE, Site
from messages.tariff import ADDED_TO
from messages.timeline import DAY_MINUTES, label_of, minute_of, moment_at

STRONG_CURRENCIES = ("", "EUR", "USD", "GBP", "CHF", "CAD", "AUD", "NZD")
HIGHEST_USUAL_PER_KWH = 1.5
"""In those currencies."""
_ODD_RATIO = 200
"""In any other, a price is doubted if it is this many times the file's other prices."""
_FILL_RULE = "Plans take the prices of the last like day."


def known_until(site: Site) -> datetime:
    return moment_at(int(site.timeline("electricity").ends[-1]))


def unit_doubts(site: Site, now: datetime | None = None) -> list[str]:
    """Of each day that plans may use from `now` on, or else of every day."""
    is_strong = site.settings.currency.upper() in STRONG_CURRENCIES
    sizes = {name: abs(np.array(site.prices[name])) for name in (*ADDED_TO, *ADDED_TO.values()) if name in site.prices}
    doubts = []
    for name, size in sizes.items():
        minutes, size = site.minutes[~np.isnan(size)], size[~np.isnan(size)]
        first = minutes.min() if now is None else min(minute_of(now), minutes.max() - DAY_MINUTES + 1)
        days = np.where(minutes >= first, (minutes - first) // DAY_MINUTES, -1)
        typical = max(float(np.median(size[days == day])) for day in set(days.tolist()) - {-1})
        others = [size[days < 0], *(sizes[other] for other in ("electricity", "gas") if other != name)]
        usual = min((float(np.median(part[part > 0])) for part in others if (part > 0).any()), default=np.inf)
        if typical > (HIGHEST_USUAL_PER_KWH if is_strong else _ODD_RATIO * usual):
            doubts.append(
                f"{PRICES_FILE} gives {name} as about {typical:.4g} per kWh. Is it per MWh, or in cents? "
                "Plans use it as it is."
            )
    return doubts


def age_doubts(site: Site, now: datetime) -> list[str]:
    """A flat price never grows old, and nor does a tariff that is said to repeat."""
    line = site.timeline("electricity")
    is_known = not np.isnan(line.at(np.array([minute_of(now)])))[0]
    if is_known or site.settings.prices_repeat or (line.values == line.values[0]).all():
        return []
    days = (minute_of(now) - int(line.ends[-1])) // DAY_MINUTES
    ended = f" Its prices ended at {label_of(int(line.ends[-1]), site.zone)}" + f", {days} days ago" * (days > 1) + "."
    return [f"{PRICES_FILE} has no electricity price for the present step.{ended * (days >= 0)} {_FILL_RULE}"]
