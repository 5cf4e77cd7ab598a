"""Each file holds 3 February 2025, whose hour h costs (70 + h) per MWh, in the manner of some publisher."""

from datetime import date, datetime, timedelta

import openpyxl
import pytest

from edge_agent.casefiles import load_case
from mries.importers.prices import PriceOptions, import_prices

DAY, HOUR = date(2025, 2, 3), timedelta(hours=1)
RIGHT = [(70 + hour) / 1000 for hour in range(24)]
PRICES = ";".join(f"{70 + hour},00" for hour in range(24))
BERLIN = {"timezone": "Europe/Berlin"}
MWH = {"unit": "MWh"}
TWO_ZONES = "# time in UTC, local_time in Europe/Berlin\ntime,local_time,EUR/MWh"


def lines(header, *patterns, hours=range(24)):
    """In a pattern, t is the start, e the end, u the start in UTC, n the hour from 1, and p the price."""
    rows = [header] if header else []
    for hour in hours:
        start = datetime(2025, 2, 3) + hour * HOUR
        names = {"t": start, "e": start + HOUR, "u": start - HOUR, "n": hour + 1, "p": 70 + hour, "c": (70 + hour) / 10}
        rows += [pattern.format(**names, unix=1738537200 + 3600 * hour) for pattern in patterns]
    return "\n".join(rows)


@pytest.fixture
def folder(plain_folder):
    return plain_folder


@pytest.fixture
def imported(tmp_path, folder):
    def run(text, day=DAY, **options):
        (tmp_path / "prices.csv").write_text(text, "utf-8")
        run.account = str(import_prices(tmp_path / "prices.csv", folder, PriceOptions(day, **options)))
        return load_case(folder)

    return run


LAYOUTS = {
    "utc by name": (lines("datetime_beginning_utc,EUR/MWh", "{u},{p}"), BERLIN),
    "utc beside local": (lines("TimeUTC;TimeDK;DayAheadPriceEUR", "{u};{t};{p}"), MWH),
    "local beside utc": (lines("Lokalzeit;Zeit (UTC);Preis €/MWh", "{t};{u};{p}"), BERLIN),
    "utc in a note": (lines("All times are in UTC\ntime,EUR/MWh", "{u},{p}"), BERLIN),
    "utc in a column": (lines("time,Time zone,EUR/MWh", "{u},UTC,{p}"), BERLIN),
    "utc in a French note": (lines("Fuseau horaire;UTC\nDate;EUR/MWh", "{u};{p}"), BERLIN),
    "utc in a title": (lines("Prices (UTC)\ntime,EUR/MWh", "{u},{p}"), BERLIN),
    "utc in French": (lines("Heure TU;EUR/MWh", "{u};{p}"), BERLIN),
    "utc in a column of any name": (lines("time,Zone,EUR/MWh", "{u},UTC,{p}"), BERLIN),
    "utc beside numbered hours": (
        lines("date,hour,tz,EUR/MWh", "{u:%F},{u.hour},UTC,{p}", hours=range(-23, 25)),
        BERLIN,
    ),
    "offsets in a column": (lines("time,offset,EUR/MWh", "{e},+02:00,{p}"), BERLIN),
    "hours of offset in a column": (lines("time,utc_offset,EUR/MWh", "{e},2,{p}"), BERLIN),
    "an offset and a zone": (lines("time,Zone,EUR/MWh", "{t}+01:00,CET,{p}"), BERLIN),
    "a zone for each column": (lines(TWO_ZONES, "{u},{t},{p}"), BERLIN),
    "the other of those": (lines(TWO_ZONES, "{u},{t},{p}"), BERLIN | {"time_column": "time"}),
    "utc by a flag": (lines("time,EUR/MWh", "{u},{p}"), BERLIN | {"file_timezone": "UTC"}),
    "offset by name": (lines("Time (UTC+2),EUR/MWh", "{e},{p}"), BERLIN),
    "unix": (lines("start_timestamp,marketprice,unit", "{unix}000,{p},Eur/MWh"), BERLIN),
    "ends by name": (lines("Interval Ending,EUR/MWh", "{e},{p}"), {}),
    "ends in French": (lines("Date de fin;Prix (€/MWh)", "{e:%d/%m/%Y %H:%M};{p}"), {}),
    "ends in Finnish": (lines("Lopetusaika UTC;Hinta (snt/kWh)", "{t};{c}"), BERLIN),
    "ends in Spanish": (lines("Fecha final;EUR/MWh", "{e};{p}"), {}),
    "ends in UTC": (lines("period_end_utc,EUR/MWh", "{t},{p}"), BERLIN),
    "ends by a flag": (lines("time,EUR/MWh", "{e},{p}"), {"stamps": "end"}),
    "ends up to 24:00": (lines("Datum;Zeit;EUR/MWh", "{t:%d.%m.%Y};{n:02}:00;{p}"), {}),
    "ends under the day's date": (lines("Datum;bis;EUR/MWh", "{t:%d.%m.%Y};{e:%H:%M};{p}"), {}),
    "those, newest first": (lines("Datum;bis;EUR/MWh", "{t:%d.%m.%Y};{e:%H:%M};{p}", hours=range(23, -1, -1)), {}),
    "settlement date": (lines("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP", "Z1,{e:%Y/%m/%d %H:%M:%S},900,{p}"), MWH),
    "end before start": (lines("Tot;Van;Prijs (ct/kWh)", "{e};{t};{c}"), {}),
    "from and to, newest first": (
        lines("rate,valid_from,valid_to", "{c},{t},{e}", hours=range(23, -1, -1)),
        {"unit": "p/kWh"},
    ),
    "two unnamed times": (lines("a,b,EUR/MWh", "{t},{e},{p}"), {}),
    "time of publication": (lines("created,delivery,EUR/MWh", "{u},{t},{p}"), {}),
    "a range of hours": (lines("Dato;Timer;Pris (øre/kWh)", "{t:%d.%m.%Y};{t:%H} - {e:%H};{c}"), {}),
    "a tight range": (lines("Zeitraum;EUR/MWh", "{t:%d.%m.%Y %H:%M}-{e:%H:%M};{p}"), {}),
    "numbered hours": (lines("Data;Ora;PUN", "{t:%Y%m%d};{n};{p}"), MWH),
    "hours and their quarters": (
        lines("Date,Delivery Hour,Delivery Interval,EUR/MWh", *(f"{{t:%F}},{{n}},{q},{{p}}" for q in range(1, 5))),
        {},
    ),
    "hours and their twelfths": (
        lines("Date,Hour,Interval,EUR/MWh", *(f"{{t:%F}},{{n}},{part},{{p}}" for part in range(1, 13))),
        {},
    ),
    "hours beside a tariff's periods": (
        lines("Date,Hour,Period,EUR/MWh", "{t:%F},{n},1,{p}", hours=range(8))
        + "\n"
        + lines("", "{t:%F},{n},2,{p}", hours=range(8, 24)),
        {},
    ),
    "hours beside a duration": (
        "Date,Hour,Run time,EUR/MWh\n"
        + "\n".join(f"{DAY},{hour + 1},{(0, 15, 120, 45)[hour % 4]},{70 + hour}" for hour in range(24)),
        {},
    ),
    "hours and minutes": (lines("Date,Hour,Minute,EUR/MWh", "{t:%F},{t.hour},0,{p}", "{t:%F},{t.hour},30,{p}"), {}),
    "hours ending and minutes, newest first": (
        lines("Date,HE,Minute,EUR/MWh", "{t:%F},{n},30,{p}", "{t:%F},{n},0,{p}", hours=range(23, -1, -1)),
        {},
    ),
    "hours ending in the date": (lines("Pool Price\n\nDate (HE),Price ($)", '"{t:%m/%d/%Y} {n:02}","{p}"'), MWH),
    "minutes that are values": (lines("Date,Time,Sunshine minutes,EUR/MWh", "{t:%F},{t:%R},{n},{p}"), {}),
    "hours ending in an unnamed date": (lines("Date,EUR/MWh", "{t:%F} {n:02},{p}"), {}),
    "hours from zero in the date": (lines("Date,EUR/MWh", "{t:%F %H},{p}"), {}),
    "a French clock": (lines("Date;Heure;EUR/MWh", "{t:%d.%m.%Y};{t:%Hh%M};{p}"), {}),
    "a clock of digits": (lines("Date,Time,EUR/MWh", "{t:%Y%m%d},{t:%H%M},{p}"), {}),
    "an American clock": (lines("Date,Time,EUR/MWh", "{t:%F},{t:%I %p},{p}"), {}),
    "a Hungarian date": (lines("Időpont;EUR/MWh", "{t:%Y. %m. %d. %H:%M};{p}"), {}),
    "a Spanish date": (lines("Fecha;EUR/MWh", "3 de febrero de 2025 {t:%H:%M};{p}"), {}),
    "hours in an unknown language": (lines("日,時刻,EUR/MWh", "{t:%F},{n},{p}"), {"time_column": "時刻"}),
    "hours from zero": (lines("Fecha;Hora;Precio (€/MWh)", "{t:%d/%m/%Y};{t.hour};{p}"), {}),
    "year, month and day": (lines("MARKET;", "2025;02;03;{n};{p};") + "\n*", MWH),
    "cents, and a bare --unit": (lines("time,Price (cents)", "{t},{c}"), {"unit": "kWh"}),
    "a units row": (lines("Date,Auction\n,Price (EUR/MWh)", "{t},{p}"), {}),
    "a full units row": (lines("Zeitpunkt;Arbeitspreis\n[UTC];[ct/kWh]", "{u};{c}"), BERLIN),
    "the unit in a title": (lines("Spot prices in EUR/MWh\nFrom;03.02.2025\nTo;04.02.2025\n\ntime;SE3", "{t};{p}"), {}),
    "a place called CT": (lines("time,CT ($/MWh)", "{t},{p}"), {}),
    "starts and ends in capitals": (
        lines("INTERVALENDTIME_GMT,INTERVALSTARTTIME_GMT,LMP", "{t},{u},{p}"),
        BERLIN | MWH,
    ),
    "no header": (lines("", "{t},{p}"), MWH),
    "no header, price first": (lines("", "{p};{t:%d.%m.%Y};{t:%H:%M}"), MWH),
    "an index, a volume and a total": (lines(",time,Volume (MWh),EUR/MWh", "{n},{t},5,{p}") + "\n,Mean,5,81.5", {}),
    "zones in rows": (
        lines("Time Stamp,Name,PTID,LBMP ($/MWHr)", "{t},EAST,1,5", "{t},WEST,2,{p}"),
        {"select": ["west"]},
    ),
    "zones by number": (lines("time,node id,EUR/MWh", "{t},41,5", "{t},42,{p}"), {"select": ["42"]}),
    "bad rows on other days": (
        lines("time,EUR/MWh\n2025-02-01 03:00,x\n2025-02-31 01:00,4\n2025-02-02 01:00,4,5", "{t},{p}"),
        {},
    ),
    "hours across": (
        f"Issued 02/02/2025;;03/02/2025\n;{';'.join(map(str, range(1, 26)))}\n"
        f"EUR/MWh;{PRICES};\nEnergía (MWh);{PRICES};",
        {},
    ),
    "days down, hours across": (
        f"Prices in EUR/MWh\nDay;{';'.join(f'Hour {n}' for n in range(1, 25))};Mean\n"
        f"02.02.2025{';1' * 25}\n03.02.2025;{PRICES};81,5",
        {},
    ),
    "ends across": (f"Datum;{';'.join(f'{n % 24:02}:00' for n in range(1, 25))}\n03.02.2025;{PRICES}", MWH),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_days_prices(imported, name):
    text, options = LAYOUTS[name]
    case = imported(text, **options)
    assert case.times[0].startswith("2025-02-03T00:00")
    assert case.profiles["electricity_price"] == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    ("text", "options", "told"),
    [
        (lines("time,load_cost,prod_price", "{t},0.3,0.1"), {"unit": "kWh"}, "--column from: load_cost, prod_price"),
        (
            lines("time,energy_price,total_lmp,loss_price", "{t},3,4,1"),
            MWH,
            "from: energy_price, total_lmp, loss_price",
        ),
        (lines("time;Bezug ct/kWh;Einspeisung ct/kWh", "{t};30;8"), {}, "2 columns could hold the prices"),
        (lines("time;Einspeisevergütung ct/kWh", "{t};8"), {}, "--as electricity_export"),
        (lines("time;Import (p/kWh)", "{t};8"), {"price": "electricity_export"}, "named as a purchase price"),
        (lines("time,NO1,SE3", "{t},4.5,{p}"), MWH, "--column from: NO1, SE3"),
        (lines("time,NO1,Exchange rate", "{t},{p},11.5"), MWH, "--column from: NO1, Exchange rate"),
        (lines("time,Unit rate", "{t},21"), {"unit": "kWh"}, "Give --unit ct/kWh, MWh or USD/kWh"),
        (lines("time,p_kwh", "{t},12"), {}, "may be cents, or per MWh. Give --unit"),
        (lines("time,EUR/MWh", "{e},{p}"), {}, "--stamps end"),
        (lines("time,Name,EUR/MWh", "{t},EAST,5", "{t},WEST,{p}"), {}, "--select from: EAST, WEST"),
        (lines("time,Name,EUR/MWh", "{t},EAST,5", "{t},WEST,{p}"), {"select": ["north"]}, "one of: EAST, WEST"),
        (lines("a,b,EUR/MWh", "{e},{u},{p}"), {}, "--time-column"),
        (
            lines("time,EUR/MWh", "{t},{p}").replace("03 05:00", "33 05:00"),
            {},
            "In row 7, '2025-02-33 05:00:00' is not",
        ),
        (lines("time,EUR/MWh", "{t},{p}").replace(",75", ",7,5"), {}, "row 7: more cells than the header's 2"),
        (lines("hour,EUR/MWh", "{n},{p}"), {}, "Each row needs a date"),
        (lines("time,EUR/MWh", "{t},{p}"), {"price": "heat"}, "--as: 'heat' is no price"),
        (lines("time;Tarif de rachat (€/MWh)", "{t};8"), {}, "--as electricity_export"),
        (lines("time,BuyBack rate ($/MWh)", "{t},8"), {}, "--as electricity_export"),
        (lines("time,price (kEUR/MWh)", "{t},0.08"), {}, "has a factor"),
        (lines("time,EUR/MWh", "{t}+02:00,{p}", hours=range(-22, 26)), BERLIN, "from 01:00 to midnight"),
        (
            lines("Stamps mark the end of the interval\ntime,EUR/MWh", "{e},{p}", hours=range(-5, 30)),
            {},
            "--stamps end",
        ),
        (lines("Zeit (Winterzeit);EUR/MWh", "{t};{p}"), BERLIN, "no summer time. Give --file-timezone"),
        (lines("Time zone: Europe/Paris, UTC+1\ntime;EUR/MWh", "{t};{p}"), {}, "Give --file-timezone"),
        (lines("日,時刻,EUR/MWh", "{t:%F},{n},{p}"), {}, "no time of day. Name the column"),
        (lines("Zeitzone: (UTC+01:00) Amsterdam\ntime;EUR/MWh", "{t};{p}"), BERLIN, "Give --file-timezone"),
        (lines("time,Price (EUR/MWh x10)", "{t},{p}0"), {}, "has a factor"),
        (lines("time,Price,Unit", "{t},{c},EUR/100 kWh"), {}, "has a factor"),
        (lines("Prices in EUR/MWh x 100\ntime,Price", "{t},{p}00"), {}, "has a factor"),
    ],
    ids=range(29),
)
def test_a_doubt_is_refused_with_the_flag_that_settles_it(imported, refusal, tmp_path, text, options, told):
    assert told in refusal(lambda: imported(text, **options))


def test_the_account_names_the_columns_the_unit_and_the_zone(imported):
    imported(lines("end_utc,Name,Price_cpkWh", "{t},A,{c}", "{t},B,1"), select=["A"], **BERLIN)
    for told in ("'end_utc'", "intervals' ends in UTC", "Europe/Berlin", "'Price_cpkWh'", "cents per kWh", "is 'A'"):
        assert told in imported.account


def test_a_file_in_utc_needs_the_zone_of_a_case_that_is_not(imported, refusal):
    imported(lines("time,EUR/MWh", "{t},{p}"), **BERLIN)
    assert "--timezone" in refusal(lambda: imported(lines("HourUTC,EUR/MWh", "{t},{p}")))


def test_the_feed_in_price_goes_beside_the_purchase_price(imported):
    text = lines("time,Purchase (EUR/MWh),Feed-in (EUR/MWh)", "{t},{p},20")
    imported(text, column="purchase")
    case = imported(text, day=None, price="electricity_export")
    assert case.series(case.prices.electricity).tolist() == RIGHT
    assert case.series(case.prices.electricity_export).tolist() == [0.02] * 24


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        (date(2025, 3, 30), [*range(1, 24)]),
        (date(2025, 3, 30), [1, 2, *range(4, 25)]),
        (date(2025, 10, 26), [*range(1, 26)]),
        (date(2025, 10, 26), [1, 2, 3, *range(3, 25)]),
        (date(2025, 3, 30), [f"{hour}:00" for hour in (1, *range(3, 25))]),
        (date(2025, 3, 30), [f"{hour}:00" for hour in (1, 2, *range(4, 25))]),
        (date(2025, 10, 26), [f"{hour}:00" for hour in (1, 2, *range(2, 25))]),
        (date(2025, 10, 26), [f"{hour}:00" for hour in (1, 2, 3, *range(3, 25))]),
    ],
)
def test_ends_and_numbered_hours_pass_a_change_of_the_clocks_in_either_custom(imported, day, labels):
    text = "\n".join(["Date,Hour Ending,EUR/MWh", *(f"{day},{label},{n}" for n, label in enumerate(labels))])
    assert imported(text, day, **BERLIN).profiles["electricity_price"] == tuple(n / 1000 for n in range(len(labels)))


def test_a_skipped_hour_stops_only_its_own_day(imported, refusal):
    text = lines("time,EUR/MWh", "{t},{p}", "2025-03-30 {t:%H:%M},9")
    assert imported(text, **BERLIN).profiles["electricity_price"] == pytest.approx(RIGHT)
    assert "skipped 2025-03-30 02:00" in refusal(lambda: imported(text, date(2025, 3, 30), **BERLIN))


def test_rates_of_any_length_hold_until_their_stated_end(imported):
    text = "from,to,ct/kWh\n2025-02-02 23:30,2025-02-03 05:30,8\n2025-02-03 05:30,2025-02-04 00:30,30"
    assert imported(text).profiles["electricity_price"] == pytest.approx([0.08] * 5 + [0.19] + [0.3] * 18)


def test_a_workbook_with_a_cover_sheet_is_read(tmp_path, folder):
    book = openpyxl.Workbook()
    book.active.append(["Prices of the exchange"])
    sheet = book.create_sheet("data")
    sheet.append(["Den", "Hodina", "Cena (EUR/MWh)", "Množství (MWh)"])
    for hour in range(24):
        sheet.append([datetime(2025, 2, 3), hour + 1, 70 + hour, 3000.5])
    book.save(tmp_path / "prices.xlsx")
    import_prices(tmp_path / "prices.xlsx", folder, PriceOptions(DAY))
    assert load_case(folder).profiles["electricity_price"] == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    ("header", "zone_cell"),
    [
        ("Time zone: CET/CEST (UTC+1/UTC+2)\ntime,EUR/MWh", ""),
        ("Time (UTC+1/UTC+2),EUR/MWh", ""),
        ("Time (Europe/Berlin UTC+1),EUR/MWh", ""),
        ("Created 2025-07-04 UTC\ntime,EUR/MWh", ""),
        ("time,EUR/MWh,Time zone", ",CET/CEST"),
        ("Zeit (MEZ/MESZ),EUR/MWh", ""),
        ("Time zone: Europe/Berlin\nTime (CET),EUR/MWh", ""),
        ("Delivery Start (CET),EUR/MWh", ""),
    ],
)
def test_a_zone_with_summer_time_is_not_taken_for_its_winter_offset(imported, header, zone_cell):
    case = imported(lines(header, "2025-07-03 {t:%H:%M},{p}" + zone_cell), date(2025, 7, 3), **BERLIN)
    assert case.times[0] == "2025-07-03T00:00+02:00"
    assert case.profiles["electricity_price"] == pytest.approx(RIGHT)


CHANNELS = "time,channel,EUR/MWh"


@pytest.mark.parametrize(
    ("text", "options", "offered"),
    [
        (lines(CHANNELS, "{t},feedIn,{p}"), {}, "feedIn"),
        (lines(CHANNELS, "{t},feedIn,{p}"), {"column": "EUR/MWh"}, "feedIn"),
        (lines("Zeit;Art;EUR/MWh", "{t};Einspeisung;{p}"), {}, "Einspeisung"),
        (lines(CHANNELS, "{t},general,{p}", "{t},feedIn,5"), {}, "feedIn, general"),
        (lines(CHANNELS, "{t},feedIn,5", "2025-02-04 {t:%T},general,{p}"), {}, "feedIn, general"),
        (lines("time,site,channel,EUR/MWh", "{t},N,feedIn,5", "{t},S,general,{p}"), {"select": ["N"]}, "feedIn"),
        (lines(CHANNELS, "{t},import,{p}"), {"price": "electricity_export"}, "import"),
    ],
    ids=range(7),
)
def test_rows_marked_for_the_other_direction_are_refused(imported, refusal, text, options, offered):
    assert refusal(lambda: imported(text, **options)).endswith(f"--select from: {offered}")


@pytest.mark.parametrize(
    ("patterns", "options"),
    [
        (["{t},general,{p}", "{t},feedIn,5"], {"select": ["general"]}),
        (["{t},feedIn,{p}"], {"select": ["feedin"]}),
        (["{t},feedIn,{p}"], {"price": "electricity_export"}),
        (["{t},Feeder 7,{p}"], {}),
    ],
)
def test_rows_of_the_wanted_direction_are_read(imported, patterns, options):
    imported(lines("time,EUR/MWh", "{t},200"))
    case = imported(lines(CHANNELS, *patterns), **options)
    assert case.series(getattr(case.prices, options.get("price", "electricity"))).tolist() == RIGHT


@pytest.mark.parametrize(
    ("day", "hours"), [(date(2025, 3, 9), [1, *range(3, 25)]), (date(2025, 11, 2), [1, 2, "02*", *range(3, 25)])]
)
def test_hours_ending_in_the_date_pass_a_change_of_the_clocks(imported, day, hours):
    text = "\n".join(["Date (HE),$/MWh", *(f"{day:%m/%d/%Y} {hour:02},{n}" for n, hour in enumerate(hours))])
    case = imported(text, day, timezone="America/Edmonton")
    assert case.profiles["electricity_price"] == tuple(n / 1000 for n in range(len(hours)))


@pytest.mark.parametrize("hours", [range(1, 26), [1, 2, 3, *range(3, 25)]])
def test_hours_ending_and_minutes_pass_a_change_of_the_clocks(imported, hours):
    rows = [f"2025-10-26,{hour},{minute},{n}" for n, hour in enumerate(hours) for minute in (30, 60)]
    case = imported("\n".join(["Date,Hour Ending,Minute,EUR/MWh", *rows]), date(2025, 10, 26), **BERLIN)
    assert case.profiles["electricity_price"] == tuple(n / 1000 for n in range(25))
