"""ENTSO-E, Energy-Charts, aWATTar, Octopus and Open-Meteo on loopback, with their quirks and their limits.

It shares no code with the clients. `now` decides what is published, and counts for the rate limits.
"""

import json
import math
import threading
from datetime import UTC, date, datetime, time, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlencode, urlsplit
from zoneinfo import ZoneInfo

BERLIN, LONDON = ZoneInfo("Europe/Berlin"), ZoneInfo("Europe/London")
MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
QUARTER_HOURS_FROM = date(2025, 10, 1)
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
TWO_AUCTIONS = ("10Y1001A1001A82H", "10YAT-APG------L")
PUBLISHED_AT = {"entsoe": time(12, 55), "energy-charts": time(13, 10), "awattar": time(14), "octopus": time(16, 55)}


def usual_price(moment):
    """EUR/MWh. It changes by the quarter hour, is negative at noon, and is flat from 21:00 to 02:00 UTC."""
    quarter = moment.hour * 4 + moment.minute // 15
    return 71.25 if not 8 <= quarter < 84 else round(moment.day + 60 + 100 * math.cos(quarter / 15.3), 2)


def usual_weather(moment):
    """Degrees Celsius, and W/m² on the ground."""
    hour = moment.hour + moment.minute / 60
    return 8 + 5 * math.sin((hour - 9) * math.pi / 12), max(500 * math.sin((hour - 6) * math.pi / 10), 0) * (hour < 16)


def midnight(day, zone=BERLIN):
    return datetime.combine(day, time(0), zone).astimezone(UTC)


def moments(start, end, step):
    return [start + count * step for count in range(math.ceil((end - start) / step))]


class Request(NamedTuple):
    service: str
    query: dict
    at: datetime


class FeedServer:
    """Use it as a context manager. `fault` may return a reply, (status, body) or (status, body, headers), or None.

    `edit` may change the body of a good answer.
    """

    TOKEN = "3f2a-secret/token+9"

    def __init__(self, now=lambda: datetime(2100, 1, 1, tzinfo=UTC), price=usual_price, weather=usual_weather):
        self.now, self.price, self.weather = now, price, weather
        self.requests, self.limited = [], []
        self.fault, self.edit = lambda request: None, lambda body: body
        self.delay = timedelta(0)
        """How much later than usual the next day's prices come out."""
        self.largest_page = 1500
        self._banned_until = None

    def __enter__(self):
        mock = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                request = Request(parts.path.split("/")[1], dict(parse_qsl(parts.query)), mock.now())
                status, body, *headers = mock._reply(request)
                content = body.encode()
                self.send_response(status)
                for name, value in ({"Content-Length": len(content)} | dict(*headers)).items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(content)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._thread = threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def url(self, service):
        return f"http://127.0.0.1:{self._server.server_port}/{service}/"

    def mean_price(self, start, length):
        quarters = moments(start, start + length, 15 * MINUTE)
        return round(sum(map(self.price, quarters)) / len(quarters), 4)

    def _reply(self, request):
        self.requests.append(request)
        if reply := self.fault(request) or self._limit(request):
            return reply
        try:
            status, body = getattr(self, "_" + request.service.replace("-", "_"))(request.query)
        except (KeyError, ValueError) as error:
            return 400, json.dumps({"error": True, "reason": f"bad parameter: {error}"})
        body = body if isinstance(body, str) else json.dumps(body)
        return status, self.edit(body) if status == 200 else body

    def _limit(self, request):
        limits = {"entsoe": (400, MINUTE), "energy-charts": (2, MINUTE), "awattar": (100, DAY)}
        most, span = limits.get(request.service, (600, MINUTE))
        is_over = sum(r.service == request.service and r.at > request.at - span for r in self.requests) > most
        if request.service == "entsoe" and is_over:
            self._banned_until = request.at + 10 * MINUTE
        if is_over or (request.service == "entsoe" and request.at < (self._banned_until or request.at)):
            self.limited.append(request)
            return 429, "Too Many Requests", {"Retry-After": 30} if request.service == "energy-charts" else {}
        return None

    def _is_out(self, day, at):
        return self.now() >= datetime.combine(day - DAY, at, BERLIN) + self.delay

    def _slots(self, service, start, end, length=None):
        """(start, length, price) of all that is published between these times."""
        found, day = [], start.astimezone(BERLIN).date()
        while midnight(day) < end and self._is_out(day, PUBLISHED_AT[service]):
            step = length or (15 * MINUTE if day >= QUARTER_HOURS_FROM else HOUR)
            found += [(at, step, self.mean_price(at, step)) for at in moments(midnight(day), midnight(day + DAY), step)]
            day += DAY
        return [slot for slot in found if start <= slot[0] < end]

    def _entsoe(self, query):
        def acknowledgement(text):
            space = "urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:7:0"
            reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
            return f'<Acknowledgement_MarketDocument xmlns="{space}">{reason}</Acknowledgement_MarketDocument>'

        if query.get("securityToken") != self.TOKEN:
            return 401, acknowledgement("Authentication failed.")
        zone = query["in_Domain"]
        if query["documentType"] != "A44" or query["out_Domain"] != zone or len(zone) != 16:
            raise ValueError("documentType or domain")
        start, end = (datetime.strptime(query[key] + "Z", "%Y%m%d%H%M%z") for key in ("periodStart", "periodEnd"))
        series, day = [], start.astimezone(BERLIN).date()
        while midnight(day) < end:  # Whole market days, which is more than was asked for.
            slots = self._slots("entsoe", midnight(day), midnight(day + DAY))
            # The other auction comes first, and is sent even to a client that asks for sequence 1.
            if zone in TWO_AUCTIONS and self._is_out(day, time(10, 30)):
                other = [(at, 15 * MINUTE, 999.0) for at in moments(midnight(day), midnight(day + DAY), 15 * MINUTE)]
                series.append(_series(zone, 2, other))
            if slots and (zone in TWO_AUCTIONS or SEQUENCE not in query):
                series.append(_series(zone, 1 if zone in TWO_AUCTIONS else None, slots))
            day += DAY
        if not series:
            return 200, acknowledgement("No matching data found for Data item ENERGY_PRICES")
        space = "urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3"
        head = f'<?xml version="1.0" encoding="utf-8"?>\n<Publication_MarketDocument xmlns="{space}">'
        return 200, f"{head}<type>A44</type>{''.join(series)}</Publication_MarketDocument>"

    def _energy_charts(self, query):
        zone = ZoneInfo("Europe/Helsinki") if query["bzn"] == "FI" else BERLIN
        first, last = date.fromisoformat(query["start"]), date.fromisoformat(query["end"])
        if not (slots := self._slots("energy-charts", midnight(first, zone), midnight(last + DAY, zone))):
            return 404, "no content available"
        return 200, {
            "license_info": "CC BY 4.0 from a mock",
            "unix_seconds": [int(at.timestamp()) for at, _, _ in slots],
            "price": [price for _, _, price in slots],
            "unit": "No Unit",
            "deprecated": False,
        }

    def _awattar(self, query):
        start, end = (datetime.fromtimestamp(int(query[key]) / 1000, UTC) for key in ("start", "end"))
        data = [
            {
                "start_timestamp": int(1000 * at.timestamp()),
                "end_timestamp": int(1000 * (at + length).timestamp()),
                "marketprice": price,
                "unit": "Eur/MWh",
            }
            for at, length, price in self._slots("awattar", start, end, HOUR)
        ]
        return 200, {"object": "list", "data": data}

    def _octopus(self, query):
        """Its price in pence per kWh is a tenth of `price`."""
        start, end = (datetime.fromisoformat(query[key]) for key in ("period_from", "period_to"))
        start, end = (moment if moment.tzinfo else moment.replace(tzinfo=LONDON) for moment in (start, end))
        results = [
            {
                "value_exc_vat": price / 10,
                "value_inc_vat": price / 10 * 1.05,
                "valid_from": f"{at:%FT%TZ}",
                "valid_to": f"{at + length:%FT%TZ}",
                "payment_method": None,
            }
            for at, length, price in reversed(self._slots("octopus", start, end, 30 * MINUTE))
        ]
        page, size = int(query.get("page", 1)), min(int(query.get("page_size", 100)), self.largest_page)
        more = f"{self.url('octopus')}?{urlencode(query | {'page': page + 1})}" if page * size < len(results) else None
        return 200, {
            "count": len(results),
            "next": more,
            "previous": None,
            "results": results[(page - 1) * size :][:size],
        }

    def _open_meteo(self, query):
        if not (abs(float(query["latitude"])) <= 90 and abs(float(query["longitude"])) <= 180):
            raise ValueError(f"Latitude must be in range of -90 to 90°. Given: {query['latitude']}.")
        today = midnight(self.now().date(), UTC)
        first, end = today - int(query.get("past_days", 0)) * DAY, today + int(query.get("forecast_days", 7)) * DAY
        answer = {"latitude": 52.5, "longitude": 13.375, "utc_offset_seconds": 0, "timezone": "GMT"}
        for block, step in (("hourly", HOUR), ("minutely_15", 15 * MINUTE)):
            if block in query:
                stamps, is_unix = moments(first, end, step), query.get("timeformat") == "unixtime"
                # Radiation is the mean of the time before its stamp.
                before = [moments(at - step + 2.5 * MINUTE, at, 5 * MINUTE) for at in stamps]
                series = {
                    "temperature_2m": [round(self.weather(at)[0], 1) for at in stamps],
                    "shortwave_radiation": [round(sum(self.weather(t)[1] for t in ts) / len(ts), 1) for ts in before],
                }
                units = {"temperature_2m": "°C", "shortwave_radiation": "W/m²"}
                names = query[block].split(",")
                answer[f"{block}_units"] = {"time": "unixtime" if is_unix else "iso8601"} | {n: units[n] for n in names}
                times = [int(at.timestamp()) if is_unix else f"{at:%FT%R}" for at in stamps]
                answer[block] = {"time": times} | {name: series[name] for name in names}
        return 200, answer


def _series(zone, sequence, slots):
    """Curve A03: a point is left out if its price is that of the one before."""
    prices = [price for _, _, price in slots]
    points = "".join(
        f"<Point><position>{at + 1}</position><price.amount>{price}</price.amount></Point>"
        for at, price in enumerate(prices)
        if not at or price != prices[at - 1]
    )
    start, length, end = slots[0][0], slots[0][1], slots[-1][0] + slots[-1][1]
    return (
        f'<TimeSeries><in_Domain.mRID codingScheme="A01">{zone}</in_Domain.mRID>'
        "<contract_MarketAgreement.type>A01</contract_MarketAgreement.type>"
        "<currency_Unit.name>EUR</currency_Unit.name><price_Measure_Unit.name>MWH</price_Measure_Unit.name>"
        f"{f'<{SEQUENCE}>{sequence}</{SEQUENCE}>' if sequence else ''}<curveType>A03</curveType><Period>"
        f"<timeInterval><start>{start:%FT%RZ}</start><end>{end:%FT%RZ}</end></timeInterval>"
        f"<resolution>PT{length // MINUTE}M</resolution>{points}</Period></TimeSeries>"
    )
