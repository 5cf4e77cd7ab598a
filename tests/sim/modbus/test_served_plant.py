"""Two readers that share nothing with the drivers see what the plant does, and can steer it."""

import asyncio
import re
import shutil
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from edge_agent.casefiles import load_case
from edge_agent.equipment import Point
from mries_common.errors import InputError
from mries_common.timezones import zone_named
from sim.examples import EXAMPLES
from sim.modbus.server import HOST, serve
from sim.modbus.site import ServedSite

CAMPUS = load_case(EXAMPLES["campus"])


class Campus:
    """At noon, on a clock that the test moves. The readers block, so they run in a thread."""

    def __init__(self, **options):
        self.now = datetime(2026, 4, 14, 12, tzinfo=UTC)
        self.site = ServedSite(CAMPUS, lambda: self.now, zone_named("UTC"), 1, tick_s=10, **options)

    def run(self, reader):
        async def scenario():
            async with serve(self.site) as self.ports:
                await asyncio.to_thread(reader)

        asyncio.run(scenario())

    def wait(self, seconds):
        self.now += timedelta(seconds=seconds)

    def unit(self, region, title):
        return next(each.number for each in self.site.served[region] if each.title == title)

    def truth(self, region, *point):
        return self.site.plant.read(region).values[Point(*point)]

    def sunspec(self, region, title, **writes):
        """Its models, as pysunspec2 finds them. A keyword is a model, with the points to write to it first."""
        device = SunSpecModbusClientDeviceTCP(self.unit(region, title), HOST, self.ports[region], timeout=30)
        try:
            device.scan()
            for name, points in writes.items():
                for point, value in points.items():
                    getattr(device.models[name][0], point).cvalue = value
                device.models[name][0].write()
            device.scan()
        finally:
            device.close()
        return {key: _implemented(models[0]) for key, models in device.models.items() if isinstance(key, int)}

    def mbpoll(self, region, title, address, type="4", count=1, write=None):
        flags = ["-0", "-1", "-B", "-o", "10", "-p", self.ports[region], "-a", self.unit(region, title), "-r", address]
        flags += ["-t", type, *(["-c", count, HOST] if write is None else [HOST, "--", write])]
        done = subprocess.run(["mbpoll", *map(str, flags)], capture_output=True, text=True, check=True)
        return [
            float(signed or value) for value, signed in re.findall(r"(?m)^\[\d+\]:\s+(\S+)(?: \((\S+)\))?", done.stdout)
        ]


def _implemented(model):
    values = {name: point.cvalue for name, point in model.points.items() if name not in ("ID", "L", "Pad")}
    return {name: value for name, value in values.items() if value is not None and not name.endswith("_SF")}


def test_pysunspec2_reads_the_meter_and_nothing_that_is_not_implemented():
    campus = Campus()

    def reader():
        campus.wait(600)
        models = campus.sunspec("school", "boundary meter of electricity")
        kw, drawn, fed = (campus.truth("school", "boundary", "electricity", q) for q in ("kw", "drawn_kwh", "fed_kwh"))
        assert abs(kw) > 1
        assert models[1] == {"Mn": "mries", "Md": "simulated meter", "SN": "1"}
        assert models[203] == pytest.approx({"W": 1000 * kw, "TotWhImp": 1000 * drawn, "TotWhExp": 1000 * fed}, abs=5)

    campus.run(reader)


@pytest.mark.parametrize(
    ("has_700_series", "charge", "cap"),
    [
        (
            True,
            {"DERCtlAC": {"WSetRvrtTms": 60, "WSetMod": 1, "WSet": -36000, "WSetEna": 1}},
            {"DERCtlAC": {"WMaxLimPctRvrtTms": 60, "WMaxLimPct": 25, "WMaxLimPctEna": 1}},
        ),
        (
            False,
            {"storage_basic": {"InOutWRte_RvrtTms": 60, "ChaGriSet": 1, "OutWRte": -72, "StorCtl_Mod": 2}},
            {"controls": {"WMaxLimPct_RvrtTms": 60, "WMaxLimPct": 25, "WMaxLim_Ena": 1}},
        ),
    ],
    ids=["700 series", "100 series"],
)
def test_pysunspec2_steers_the_battery_and_the_inverter_until_their_timers_run_out(has_700_series, charge, cap):
    campus, power = Campus(has_700_series=has_700_series), 701 if has_700_series else 103

    def reader():
        assert campus.sunspec("school", "battery", **charge)[power]["W"] == -36000
        assert campus.sunspec("school", "pv", **cap)[power]["W"] == pytest.approx(250 * max(CAMPUS.profiles["pv"]))
        assert campus.truth("school", "storage", "battery", "charge_kw") == pytest.approx(36)
        campus.wait(120)
        battery = campus.sunspec("school", "battery")
        percent = battery[713]["SoC"] if has_700_series else battery[124]["ChaState"]
        assert (battery[power]["W"], percent) == (0, pytest.approx(50 + 0.95 * 36 / 60))
        assert campus.sunspec("school", "pv")[power]["W"] == pytest.approx(1000 * CAMPUS.profiles["pv"][12])

    campus.run(reader)


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
def test_mbpoll_reads_and_writes_plain_registers_and_reads_sunspec():
    campus = Campus()

    def reader():
        campus.mbpoll("pool", "tank", 10, "4:float", write=-75.5)
        campus.mbpoll("pool", "tank", 13, write=1)
        campus.wait(600)
        tank = campus.mbpoll("pool", "tank", 0, "4:float", 2)
        assert tank == pytest.approx([-75.5, campus.truth("pool", "storage", "tank", "level_kwh")], abs=1e-3)
        heat_kw = CAMPUS.profiles["pool_heat"][12]
        assert campus.mbpoll("pool", "load meter of heat", 0, "4:float", 2) == pytest.approx(
            [heat_kw, heat_kw / 6], abs=1e-3
        )
        watts, *_, factor = campus.mbpoll("pool", "connection meter of electricity", 40088, count=5)
        assert watts * 10**factor / 1000 == pytest.approx(
            campus.truth("pool", "connection", "electricity", "kw"), abs=0.01
        )
        with pytest.raises(subprocess.CalledProcessError):
            campus.mbpoll("pool", "tank", 0, write=1)

    campus.run(reader)


def test_a_port_that_is_taken_is_named():
    async def scenario(site):
        async with serve(site) as ports, serve(site, ports["pool"]):
            pass

    with pytest.raises(InputError, match="another --port"):
        asyncio.run(scenario(Campus().site))
