from datetime import date, datetime, timedelta

import pytest

from edge_agent.casefiles import load_case
from mries.importers.profiles import ProfileOptions, import_profile

FIRST = datetime(2026, 3, 10)  # The example's day, in 24 hours with no zone.
RAMP = [4.0 * (hour + 1) for hour in range(24)]


def meter(header, pattern, first=FIRST, count=96):
    """Quarter hours. In hour h the load is 4 (h + 1) kW, so each quarter has h + 1 kWh."""
    rows, total = [header], 90_000
    for number in range(count):
        start, kwh = first + number * timedelta(minutes=15), number // 4 % 24 + 1
        names = {"t": start, "e": start + timedelta(minutes=15), "u": start - timedelta(hours=1), "total": total}
        names |= {"mj": round(3.6 * kwh, 1), "gj": round(0.0036 * kwh, 4), "mj_h": round(14.4 * kwh, 1)}
        names |= {"he": start.hour + 1, "until": start.minute + 15}
        names |= {"hhmm": 100 * start.hour + start.minute, "quarter": start.minute // 15, "twh": f"{kwh}e-9"}
        rows.append(pattern.format(**names, kwh=kwh, kw=4 * kwh, wh=1000 * kwh, w=4000 * kwh))
        total += kwh
    return "\n".join(rows)


PVGIS = "\n".join(
    [
        "Latitude (decimal degrees):\t48.000",
        "Radiation database:\tPVGIS-SARAH3\n\n",
        "Nominal power of the PV system (c-Si) (kWp):\t5.0",
        "time,P,G(i),H_sun,T2m,WS10m,Int",
        *(
            f"{y}03{d:02}:{h:02}10,{(y == 2020) * 100.0 * h},7.5,1.0,3.0,2.0,0.0"
            for y in (2019, 2020)
            for d in (9, 10)
            for h in range(24)
        ),
        "\nP: PV system power (W)",
        "G(i): Global irradiance on the inclined plane (plane of the array) (W/m2)",
    ]
)


@pytest.fixture
def imported(tmp_path, folder):
    def run(text, name="shop", **options):
        (tmp_path / "meter.csv").write_text(text, "utf-8")
        run.account = str(import_profile(tmp_path / "meter.csv", folder, ProfileOptions(name, **options)))
        return load_case(folder)

    return run


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (meter("Consumption (kWh), Estimated Cost (p), Start, End", "{kwh}, 3.5, {t}+01:00, {e}+01:00"), {}),
        (
            meter(
                "Zählpunkt;AT001\n\nDatum;Zeit von;Zeit bis;Verbrauch [kWh]", "{t:%d.%m.%Y;%H:%M};{e:%H:%M};{kwh},000"
            ),
            {"decimal": ","},
        ),
        (meter("Horodate de fin;Puissance (W)", "{e};{w}"), {}),
        (meter("timestamp,energyWh", "{t},{wh}"), {}),
        (meter("Fra dato;Mængde;Måleenhed", "{t};{kwh};KWH"), {}),
        (meter("Zeit;Wirkleistung\n;kW", "{t};{kw}"), {}),
        (meter("time,Anlage 30 kWp Leistung (W)", "{t},{w}"), {}),
        (meter("time,Speicher 10 kWh Leistung (kW)", "{t},{kw}"), {}),
        (meter("time,value", "{t},{kwh}"), {"unit": "kWh"}),
        (meter("time,value", "{t},{kwh}"), {"unit": "none", "scale": 4}),
        (meter("time_utc,kW", "{u},{kw}"), {"timezone": "Europe/Paris"}),
        (meter("time,Register,kWh", "{t},Afname,{kwh}\n{t},Injectie,0"), {"select": ["afname"]}),
        (meter("time,Zählerstand (kWh)", "{t},{total}", count=97), {}),
        (meter("time,kWh", "{t},{total}", count=97), {"readings": "totals"}),
        (meter("time,kW", "{t},{kw}", datetime(2025, 7, 1)), {"day": date(2025, 7, 1)}),
        (meter("time,kWh/hr", "{t},{kw}"), {}),
        (meter("Zeit;kWh pro Stunde", "{t};{kw}"), {}),
        (meter("Lastgang in kW\nSumme (kWh);1200\nZeit;Wert", "{t};{kw}"), {}),
        (meter("EAN-code;Van;Volume;Eenheid", "541448;{t};{kwh};kWh"), {}),
        (meter("time,Heat (MJ)", "{t},{mj}"), {}),
        (meter("Report in kWh\ntime,Heat (GJ)", "{t},{gj}"), {}),
        (meter("time,heat_gj", "{t},{gj}"), {}),
        (meter("time,Heat (MJ/h)", "{t},{mj_h}"), {}),
        (meter("time,value,unit", "{t},{gj},GJ"), {}),
        (meter("time,value", "{t},{gj}"), {"unit": "GJ"}),
        (meter("Date,Hour Ending,Minute,kW", "{t:%F},{he},{t.minute},{kw}"), {}),
        (meter("Date,Hour Ending,Minute,kWh", "{t:%F},{he},{until},{kwh}"), {}),
        (meter("Date,Hour Ending,Minute,kW", "{t:%F},{he},{e.minute},{kw}"), {}),
        (meter("Date,Hour Ending,Minute,kW", "{t:%F},{he:02}:00,{until},{kw}"), {}),
        (meter("Date,Hour Ending,Minute,kW", "{e:%F},{e.hour},{e.minute},{kw}"), {}),
        (meter("Date,Hour,Minute,kW", "{t:%F},{he},{t.minute},{kw}"), {}),
        (meter("Date,Hour,Minute,kWh", "{t:%F},{he},{until},{kwh}"), {}),
        (meter("Date,Hour,Interval,kWh", "{t:%F},{t.hour},{quarter},{kwh}"), {}),
        (meter("Date,Hour,Minute,kW", "{t:%F},{he}.0,{t.minute}.0,{kw}"), {}),
        (meter("Date,Hour,Minute,kW", "{t:%F},{t.hour}.0,{t.minute}.0,{kw}"), {}),
        (meter("Date,Hour,Interval,kWh", "{t:%F},{he}.0,{quarter}.0,{kwh}"), {}),
        (meter("Date,Time,kWh", "{t:%F},{hhmm},{kwh}"), {}),
        (meter("Datum;Uhrzeit;kWh", "{t:%d.%m.%Y};{hhmm};{kwh}"), {}),
        (meter("time,Energy (TWh)", "{t},{twh}"), {}),
        (meter("time,value", "{t},{twh}"), {"unit": "TWh"}),
        (meter("time,KiloWattHours", "{t},{kwh}"), {}),
        (meter("time,netWh", "{t},{wh}"), {}),
        (meter("time,Trafo X2 (kWh/15min)", "{t},{kwh}"), {}),
        (meter("time,Power (kW x10)", "{t},{kw}0"), {"unit": "kW", "scale": 0.1}),
    ],
    ids=range(44),
)
def test_each_export_gives_mean_kilowatts_at_the_cases_times(imported, folder, text, options):
    before = load_case(folder)
    case = imported(text, **options)
    assert case.profiles.pop("shop") == pytest.approx(RAMP)
    assert case == before


@pytest.mark.parametrize(
    ("text", "options", "told"),
    [
        (meter("time,value", "{t},{kwh}"), {}, "Give --unit kW"),
        (meter("time,wind_2MW", "{t},{kw}"), {}, "Give --unit kW"),
        (meter("time,value", "{t},{kwh}"), {"unit": "hp"}, "--unit: 'hp' is unknown"),
        (meter("time,Import kWh,Export kWh", "{t},{kwh},0"), {}, "--column from: Import kWh, Export kWh"),
        (meter("time,kWh", "{t},{total}"), {}, "--readings totals"),
        (meter("time,kWh", "{e},{kwh}"), {}, "--stamps end"),
        (meter("time,kWh", "{t},{kwh}", count=90), {}, "has no value from 2026-03-10 22:30"),
        (meter("time,kWh", "{t},{kwh}", datetime(2025, 7, 1)), {}, "Give --day"),
        (meter("time,kWh", "{t},{kwh}"), {"name": "Time"}, "--as"),
        (meter("time;kWh", "{t};{kwh},000"), {}, "--decimal"),
        (PVGIS, {}, "--timezone"),
        (meter("Maximum demand (kW);96\ntime;Consumption", "{t};{kwh}"), {}, "Give --unit kW"),
        (meter("Report in kWh\ntime,Heat (therms)", "{t},{kwh}"), {}, "Give --unit kW"),
        (meter("time,Gas (MJ/kg)", "{t},{mj}"), {}, "Give --unit kW"),
        (meter("time,Heat (GJ/day)", "{t},{gj}"), {}, "Give --unit kW"),
        (meter("time,Plant 500 GJ", "{t},{gj}"), {}, "Give --unit kW"),
        (meter("Date,HE,Minute,kW", "{t:%F},{he},{until},{kw}").replace(",5,30,", ",5,75,"), {}, "'75' is no minute"),
        (meter("time,Power (mW)", "{t},{w}"), {}, "Give --unit kW"),
        (meter("time,Energy (kWh x 1000)", "{t},{kwh}"), {}, "Give --unit kW"),
        (meter("time,kWh/day", "{t},{kwh}"), {}, "Give --unit kW"),
        (meter("time,Yield today (kWh)", "{t},{kwh}", count=192), {}, "--readings totals"),
        (meter("time,kWh", "{t},{total}", count=192).replace(",90", ",").replace(",0", ","), {}, "--readings totals"),
    ],
    ids=range(22),
)
def test_a_doubt_is_refused_with_the_flag_that_settles_it(imported, refusal, text, options, told):
    assert told in refusal(lambda: imported(text, **options))


@pytest.mark.parametrize(
    "unit",
    ["kW x10", "kW*4", "x0.1 kW", "kW/10", "10\u00d7kW", "10³ kWh", "1e3 kWh", "Mio. kWh", "kWh '000", "PWh", "µWh"],
)
def test_a_unit_with_a_factor_is_refused_wherever_it_stands(imported, refusal, unit):
    assert "--scale" in refusal(lambda: imported(meter(f"time,Use ({unit})", "{t},{kw}")))
    assert "--scale" in refusal(lambda: imported(meter("Report in kW\ntime,value,unit", "{t},{kw}," + unit)))
    assert "--scale" in refusal(lambda: imported(meter("time,value", "{t},{kw}"), unit=unit))


def test_an_hour_24_that_opens_the_day_is_not_taken_for_its_last(imported, refusal):
    text = meter("Date,Hour,Minute,kW", "{t:%F},{t.hour},{t.minute},{kw}").replace("-10,0,", "-10,24,")
    assert "24:15" in refusal(lambda: imported(text))


def test_pvgis_gives_the_same_date_of_its_last_year_in_local_time(imported):
    kw = [2.3, *(hour / 10 for hour in range(23))]
    assert imported(PVGIS, timezone="Europe/Berlin").profiles["shop"] == pytest.approx(kw)
    assert "2020-03-10 stands for the case's 2026-03-10" in imported.account


def test_a_profile_that_multiplies_a_generator_is_per_installed_kilowatt(imported):
    assert imported(PVGIS, "sun", timezone="UTC").profiles["sun"] == pytest.approx([hour / 50 for hour in range(24)])


def test_a_name_that_states_a_unit_gets_that_unit_in_the_file(imported, folder):
    assert imported(meter("time,kW", "{t},{kw}"), "shop_Wh").profiles["shop_Wh"] == pytest.approx(RAMP)
    assert (folder / "profiles.csv").read_text().splitlines()[1].endswith(",4000.0")


@pytest.mark.parametrize(("first", "steps"), [(FIRST + timedelta(1), 72), (FIRST + timedelta(100), 48)])
def test_extending_adds_the_files_times_and_repeats_the_other_profiles(imported, folder, first, steps):
    sun = load_case(folder).profiles["sun"]
    case = imported(meter("time,kW", "{t},{kw}", first, 192), extend=True)
    assert case.profiles["shop"] == pytest.approx(RAMP * (steps // 24))
    assert case.profiles["sun"] == sun * (steps // 24)
    assert case.times[-1] == f"{first + timedelta(1):%Y-%m-%d}T23:00"
