"""Each file holds a load of 6, 2, 8 and 4 kW, again and again, from midnight of 10 February 2026."""

from datetime import datetime, timedelta

import pytest

from mries_common.errors import InputError

KW = [6, 2, 8, 4]
HALVES = [kw / 2 for kw in KW * 6 for _ in range(2)]
HOURS = [datetime(2026, 2, 10, hour) for hour in range(5)]
TOTALS = [0, 6, 8, 16, 20]


def line(*cells):
    return ",".join(str(cell) for part in cells for cell in (part if isinstance(part, list) else [part])) + "\n"


def numbered(pattern):
    return [pattern.format(number) for number in range(1, 49)]


def clocks(pattern, shift=0):
    starts = (HOURS[0] + timedelta(minutes=30 * (number + shift)) for number in range(48))
    return [pattern.format(t=start, e=start + timedelta(minutes=30)) for start in starts]


def days(header, *cells):
    return line("Date", header) + line("2026-02-10", *cells)


def nem12(*channels, quality="A", events=""):
    text = "100,NEM12,202602120300,FROM,TO\n"
    for name, unit, minutes, values in channels:
        text += f"200,6001234567,E1B1,1,{name},N1,77,{unit},{minutes},\n"
        text += line(300, 20260210, values, quality, "", "", 20260212030000) + events
    return text + "900\n"


def long_rows(header, *patterns):
    cells = [{"t": t, "kw": kw, "total": n, "half": n / 2} for t, kw, n in zip(HOURS, [*KW, 6], TOTALS, strict=True)]
    return "\n".join([header, *(pattern.format(**names) for names in cells for pattern in patterns)])


def joined(first, second):
    rows = [line(time, kw) for time, kw in zip(HOURS, KW, strict=False)]
    return "".join([line(first), *rows[:2], line(second), *rows[2:]])


E1, B1 = ("E1", "KWH", 30, HALVES), ("B1", "KWH", 30, [0.25] * 48)
LAYOUTS = {
    "reactive energy first": (days(numbered("kVArh_{}") + numbered("kWh_{}"), [9] * 48, HALVES), {}),
    "a flag beside each value": (
        days([f"{name} {n}" for n in range(1, 49) for name in ("kWh", "Flag")], [c for v in HALVES for c in (v, "A")]),
        {},
    ),
    "two blocks": (
        days(numbered("Export kWh {}") + numbered("Import kWh {}"), [9] * 48, HALVES),
        {"column": "import"},
    ),
    "periods with a unit": (days(numbered("Period {} (kWh)"), HALVES), {}),
    "plain periods": (days(numbered("HH{:02}"), HALVES), {"unit": "kWh"}),
    "a day that is cut short": (days(numbered("kWh_{}"), HALVES[:10], [""] * 38), {}),
    "ends in brackets": (days(["Total kWh", *clocks("[{t:%H:%M}]", 1)], 120, HALVES), {}),
    "ends, after a day that starts late": (
        line("Date", clocks("{t:%H:%M} kWh", 1)) + line("2026-02-09", "", HALVES[1:]) + line("2026-02-10", HALVES),
        {},
    ),
    "starts, and the unit last": (days([*clocks("{t:%H:%M}"), "Unit"], HALVES, "kWh"), {}),
    "ranges": (days(clocks("{t:%H:%M}-{e:%H:%M} kWh"), HALVES), {}),
    "clocks of digits": (days(clocks("{t:%H%M}", 1), HALVES), {"unit": "kWh"}),
    "an American clock": (days(clocks("{t:%I:%M %p}"), HALVES), {"unit": "kWh"}),
    "a row for each unit": (
        days(["Units", *numbered("{}")], "kVArh", [9] * 48) + line("2026-02-10", "kWh", HALVES),
        {"select": ["kwh"], "unit": "kWh"},
    ),
    "a row for each meter": (
        days(["MPAN", *numbered("kWh_{}")], 1200011, [9] * 48) + line("2026-02-10", 1200022, HALVES),
        {"select": ["1200022"]},
    ),
    "meters by their numbers": (
        days(["Meter", *numbered("kWh_{}")], 11, [9] * 48) + line("2026-02-10", 22, HALVES),
        {"select": ["22"]},
    ),
    "the direction after the values": (
        days([*numbered("kWh_{}"), "Direction"], [9] * 48, "Export") + line("2026-02-10", HALVES, "Import"),
        {"select": ["import"]},
    ),
    "meters by their numbers, in rows": (long_rows("time,Serial No,kW", "{t},11,9", "{t},22,{kw}"), {"select": ["22"]}),
    "readings that are called Meter": (long_rows("time,Meter", "{t},{total}"), {"unit": "kWh", "readings": "totals"}),
    "a header that comes again": (joined("time,kW", "time,kW"), {}),
    "an error code in a total": (
        long_rows("time,Total kWh", "{t},{total}").replace(",6\n", ",6\n2026-02-10 01:30:00,65535\n"),
        {"readings": "totals"},
    ),
    "NEM12": (nem12(B1, E1), {}),
    "NEM12 in Wh and five minutes": (nem12(("E1", "WH", 5, [kw * 1000 / 12 for kw in KW * 6 for _ in range(12)])), {}),
    "NEM12 with a controlled load": (
        nem12(("E1", "kWh", 30, [v - 1 for v in HALVES]), ("E2", "kWh", 15, [0.5] * 96), B1),
        {"select": ["E1", "E2"]},
    ),
    "NEM12 with a null later on": (nem12(E1, quality="V", events="400,1,40,A,,\n400,41,48,N,,\n"), {}),
    "tariffs in columns": (
        long_rows("time,Bezug HT (kWh),Bezug NT (kWh),Lieferung (kWh)", "{t},{half},{half},7"),
        {"column": "Bezug", "readings": "totals"},
    ),
    "OBIS codes": (
        long_rows("time,1.8.1 kWh,1.8.2 kWh,2.8.1 kWh", "{t},{total},800,7"),
        {"column": "1.8.", "readings": "totals"},
    ),
    "columns named one by one": (
        long_rows("time,Shop kWh,Flat Wh,Barn kWh", "{t},{half},{half}e3,7"),
        {"column": ["shop", "flat"], "readings": "totals"},
    ),
    "tariffs that take turns": (
        "time,Day kWh,Night kWh\n"
        + "".join(line(t, *([kw, ""][:: 1 if kw > 5 else -1])) for t, kw in zip(HOURS, KW, strict=False)),
        {},
    ),
    "tariffs in rows": (
        long_rows("time,register,kWh", "{t},Import T1,{half}", "{t},Import T2,{half}", "{t},Export T1,7"),
        {"select": ["import"], "readings": "totals"},
    ),
    "kinds of reading in rows": (
        long_rows("time,kind,value,unit", "{t},demand,99,kW", "{t},energy,{kw},kWh"),
        {"select": ["kwh"], "unit": "kWh"},
    ),
    "names below a preamble": (
        long_rows("Logger 7\n\n,WR1,WR1\n,2100,2100\n,Uac,Pac\n,Analog,Analog\nTime,V,kW", "{t},230,{kw}"),
        {"column": "Pac"},
    ),
    "two devices with the same channel": (
        long_rows(",East,West\n,Power,Power\n,Mean,Mean\nyyyy-MM-dd HH:mm,[kW],[kW]", "{t},1,{kw}"),
        {"column": "West"},
    ),
    "names above units that also name the time": (
        long_rows("TIMESTAMP,RECORD,Power\nTS,RN,kW\n,,Avg", "{t},7,{kw}"),
        {"column": "Power"},
    ),
    "one channel below a preamble": (
        long_rows(",WR1\n,GridPower\n,Analog\ndd.MM.yyyy HH:mm,[kW]", "{t},{kw}"),
        {"column": "GridPower"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_load(meter, name):
    text, options = LAYOUTS[name]
    assert meter(text, **options) == pytest.approx(KW)


SENSORS = ("{t:%F %H}:00:00,house,{kw}", "{t:%F %H}:20:17,roof,1")
QUARTERS = [f"{{t:%F %H}}:{minute},{kind},1,kWh" for minute, kind in (("00", "kwh"), (15, "b"), (30, "c"), (45, "d"))]


@pytest.mark.parametrize(
    ("text", "options", "told"),
    [
        (long_rows("time,Import kWh,Export kWh", "{t},1,2"), {"column": "kWh"}, "fits 2 columns"),
        (long_rows("time,Use T1 kWh,Use T2 kWh,Use sum kWh", "{t},1,2,3"), {"column": "Use"}, "Repeat --column"),
        (long_rows("time,1.8.0 kWh,1.8.1 kWh", "{t},3,2"), {"column": "1.8."}, "fits 2 columns"),
        (long_rows("time,a kW,b kWh", "{t},1,2"), {"column": ["a kW", "b kWh"]}, "not all powers"),
        (long_rows("time,L1 kW,L2 kW", "{t},1,{kw}").replace(",1,2", ",,2"), {}, "row 3: .* missing"),
        (long_rows("time,entity_id,kW", *SENSORS), {}, "--select from: house, roof"),
        (long_rows("time,what,kW", *SENSORS), {}, "--select from: house, roof"),
        (long_rows("time,what,kW", SENSORS[0]) + long_rows("", SENSORS[1]), {}, "--select from: house, roof"),
        (long_rows("time,value,unit", "{t},{kw},kWh", "{t:%F %H}:30,5,kW"), {"unit": "kWh"}, "--select from: kW, kWh"),
        (long_rows("time,kind,value,unit", *QUARTERS), {"select": ["kwh"], "unit": "kWh"}, "energy may be left out"),
        (long_rows("time,T1 kWh,T2 kWh", "{t},{kw} kWh,{kw}"), {}, "'6 kWh' is not a number"),
        (long_rows("time,kWh", '{t},"1,{total:03}"'), {"readings": "totals"}, "is ambiguous"),
        (nem12(E1, ("E2", *E1[1:])), {}, "--select from: E1, E2"),
        (nem12(E1, quality="N"), {}, "row 3: the value for 2026-02-10 00:00 is not published, or missing"),
        (nem12(E1, quality="V", events="400,1,2,A,,\n400,3,4,N,,\n"), {}, "value for 2026-02-10 01:00"),
        (nem12(("E1", "KWH", 30, HALVES[1:])), {}, "row 3: has 47 values"),
        (nem12(("E1", "KVARH", 30, HALVES)), {}, "Give --unit"),
        (days(numbered("kWh_{}"), list(range(500, 548))), {}, "--readings totals"),
        (days(["Meter", *numbered("kWh_{}")], 11, HALVES) + line("2026-02-10", 22, [9] * 48), {}, "'Meter'.*: 11, 22"),
        (joined("time,kW", "time,W"), {}, "row 4: this header differs from that in row 1"),
        (joined("time,load\n,kW", "time,load\n,W"), {}, "row 6: this header differs from that in row 2"),
        (days(numbered("kWh_{}"), HALVES) + days(numbered("Wh_{}"), HALVES), {}, "row 3: this header differs"),
        (long_rows("time,Use (kW-hr)", "{t},{kw}"), {}, "no plain unit"),
        (long_rows("time,Use (watt seconds)", "{t},{kw}"), {}, "no plain unit"),
        (
            long_rows("time,kW", "{t},{kw}").replace(",2\n", ",-9999\n"),
            {},
            "row 3: .* -9999 is taken for an error code",
        ),
    ],
    ids=range(25),
)
def test_a_doubt_is_refused_with_its_cause(meter, text, options, told):
    with pytest.raises(InputError, match=told):
        meter(text, **options)


def test_a_number_is_an_error_code_only_if_it_is_far_beyond_the_others(meter):
    assert meter(long_rows("time,W", "{t},{kw}000").replace(",2000", ",9999")) == [6, 9.999, 8, 4]
    assert meter(long_rows("time,W", "{t},{kw}000").replace(",2000", ",-2147483648"), gaps="zero") == [6, 0, 8, 4]
    assert "-2147483648 in 'W' is no reading" in meter.account


def test_nem12_keeps_market_time_in_summer_and_names_its_estimates(meter):
    assert meter(nem12(E1, quality="S14"), "2026-02-10T01:00", timezone="Australia/Sydney") == KW
    assert "'substituted'" in meter.account


@pytest.mark.parametrize(("day", "count"), [("2026-03-29T00:00+00:00", 46), ("2025-10-26T00:00+01:00", 50)])
def test_settlement_periods_count_straight_through_a_change_of_the_clocks(meter, day, count):
    text = line("Date", [f"kWh_{n}" for n in range(1, 51)]) + line(day[:10], (HALVES * 2)[:count], [""] * (50 - count))
    assert meter(text, day, count // 2, timezone="Europe/London") == (KW * 7)[: count // 2]


def test_a_multiplier_beside_a_days_values_is_asked_about(meter):
    header = ["Multiplier", *numbered("kWh_{}")]
    assert meter(days(header, 1, HALVES)) == KW
    with pytest.raises(InputError, match=r"'Multiplier 40'.*--scale"):
        meter(days(header, 40, HALVES))
    assert meter(days(header, 40, HALVES), unit="kWh", scale=40) == [40 * kw for kw in KW]
