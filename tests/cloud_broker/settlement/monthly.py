"""A plant, some houses and a shop whose meters are known, and the bills that they must come to."""

from datetime import UTC, datetime, timedelta

import numpy as np

from edge_agent.billing.site import settle_schedule
from edge_agent.case import Case
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, Point
from edge_agent.schedule import Key, Schedule
from mries_common.timezones import zone_named
from tests.edge_agent.billing.worked import two_hours

ZONE = "Europe/Berlin"
HOUR = timedelta(hours=1)
PIPE_LOSS_KW = 30


class Truth:
    """The worked example's site over many hours. The plant's heat pump serves the houses throughout."""

    street_kw = 0

    def __init__(self, start, hours, zone=ZONE, **prices):
        self.start = datetime.fromisoformat(start).replace(tzinfo=zone_named(zone)).astimezone(UTC)
        random = np.random.default_rng(hours)
        self.warmth, self.lights = 3.0 * random.integers(50, 100, hours), 1.0 * random.integers(20, 100, hours)
        self.pump = (self.warmth + PIPE_LOSS_KW) / 3
        fields = two_hours().model_dump()
        fields["prices"] |= {"electricity": "price", "peak_per_kw": 0.5, "peak_period": "month"} | prices
        fields["times"] = [
            self.at(hour).astimezone(zone_named(zone)).isoformat("T", "minutes") for hour in range(hours)
        ]
        price = random.integers(60, 140, hours) / 1000
        fields["profiles"] = {"warmth": self.warmth.tolist(), "lights": self.lights.tolist(), "price": price.tolist()}
        self.case = Case.model_validate(fields)

    def at(self, hour):
        return self.start + hour * HOUR

    def readings(self, region, hour):
        """Running totals, at the start of this hour."""
        meters = {
            "plant": {
                (BOUNDARY, "electricity", "drawn_kwh"): self.pump,
                (BOUNDARY, "heat", "drawn_kwh"): 0 * self.pump,
                (BOUNDARY, "heat", "fed_kwh"): 3 * self.pump,
                (CONNECTION, "electricity", "drawn_kwh"): self.pump + self.lights + self.street_kw,
            },
            "houses": {
                (BOUNDARY, "heat", "drawn_kwh"): self.warmth,
                (BOUNDARY, "gas", "drawn_kwh"): 0 * self.warmth,
                (LOAD, "heat", "drawn_kwh"): self.warmth,
            },
            "shop": dict.fromkeys(((kind, "electricity", "drawn_kwh") for kind in (BOUNDARY, LOAD)), self.lights),
        }
        return {Point(*point): 5000 + float(kw[:hour].sum()) for point, kw in meters[region].items()}

    def bills(self, month):
        """As a run of the whole case gives them, by owner."""
        decisions = {
            Key("plant", "converter", "heat_pump", "input_kw"): self.pump,
            Key("houses", "converter", "boiler", "input_kw"): 0 * self.pump,
            Key("plant", "heat_pipe", "plant-houses", "sent_kw"): 3 * self.pump,
        }
        accounts = settle_schedule(self.case, Schedule(self.case.times, decisions)).accounts
        return {name: next(bill for bill in own.periods if bill.start[:7] == month) for name, own in accounts.items()}


def figures(bill):
    return bill.energy, bill.peak, bill.common, bill.guarantee, bill.alone
