"""A two-hub, two-step case and a feasible schedule for it, small enough to check by hand."""

import math

import numpy as np

from cloud_broker.record import CloudRecord, LedgerEntry, RoundRecord, Traffic
from cloud_broker.results import Verdict
from edge_agent.case import Case
from edge_agent.schedule import Key, Schedule
from sim.runs import RunResult

# At 80 K above ambient, this resistance loses 10 kW per km.
TEN_KW_PER_KM = 2 * math.pi * 80 / 10


def heat_pipe(start, end, **changes):
    sizes = {"length_km": 1, "resistance_km_k_per_kw": TEN_KW_PER_KM, "min_kw": 20, "max_kw": 500, "pump_ratio": 0.01}
    return {"start": start, "end": end, **sizes, **changes}


def worked_case(west="west", east="east", **changes):
    chp = {"name": "chp", "input": "gas", "max_input_kw": 1000, "segments": 2}
    tank = {"name": "tank", "carrier": "heat", "capacity_kwh": 100, "initial_kwh": 50, "max_power_kw": 200}
    fields = {
        "name": "worked",
        "currency": "EUR",
        "step_hours": 0.5,
        "times": ["2026-01-05T08:00", "2026-01-05T08:30"],
        "profiles": {"price": [0.1, 0.2], "east_heat": [40, 130], "sun": [1, 0.5]},
        "prices": {"electricity": "price", "gas": 0.05},
        "power": {"base_kv": 10, "source": "s"},
        "gas": {"source": "g0", "source_pressure_bar": 5, "min_pressure_bar": 2},
        "heat": {"supply_c": 90, "return_c": 50, "ambient_c": 10},
        "regions": [
            {
                "name": west,
                "bus": "a",
                "gas_node": "g1",
                "heat_node": "h1",
                "loads": {"electricity": 262.5, "heat": 25},
                "converters": [{**chp, "output": {"electricity": [0.2, 0.0001], "heat": [0.5]}}],
            },
            {
                "name": east,
                "bus": "b",
                "heat_node": "h2",
                "loads": {"heat": "east_heat", "cooling": 60},
                "converters": [
                    {"name": "chiller", "input": "electricity", "max_input_kw": 50, "output": {"cooling": [3]}}
                ],
                "storages": [{**tank, "charge_efficiency": [0.9], "discharge_efficiency": [8 / 9]}],
            },
        ],
        "power_lines": [
            {"start": "s", "end": "a", "r_ohm": 1, "x_ohm": 0, "length_km": 1, "max_a": 100},
            {"start": "b", "end": "a", "r_ohm": 0, "x_ohm": 0, "length_km": 1},
        ],
        "power_loads": [{"bus": "b", "p_kw": 800}],
        "generators": [{"name": "solar", "bus": "b", "max_kw": 100, "profile": "sun", "cost_per_kwh": 0.02}],
        "gas_pipes": [{"start": "g1", "end": "g0", "length_km": 1, "weymouth_kw_per_bar": 100, "max_kw": 400}],
        "gas_loads": [{"node": "g1", "kw": 50}],
        "heat_pipes": [heat_pipe("h1", "h2")],
    }
    for key, value in changes.items():
        fields[key] = {**fields[key], **value} if isinstance(value, dict) else value
    return Case.model_validate(fields)


def worked_schedule(case, **changes):
    """The CHP burns 250 kW for 62.5 kW of power and 125 kW of heat, and sends 100 kW east, where 90 kW arrive."""
    west, east = (region.name for region in case.regions)
    decisions = {
        "chp": (Key(west, "converter", "chp", "input_kw"), [250, 250]),
        "chiller": (Key(east, "converter", "chiller", "input_kw"), [20, 20]),
        "charge": (Key(east, "storage", "tank", "charge_kw"), [50, 0]),
        "discharge": (Key(east, "storage", "tank", "discharge_kw"), [0, 40]),
        "solar": (Key(east, "generator", "solar", "output_kw"), [30, 30]),
        "pipe": (Key(west, "heat_pipe", "h1-h2", "sent_kw"), [100, 100]),
    }
    chosen = {key: changes.get(name, values) for name, (key, values) in decisions.items()}
    return Schedule(case.times, {key: np.array(kw, dtype=float) for key, kw in chosen.items() if kw is not None})


def worked_result(case, *, stalls=(), **changes):
    """What a distributed run of three rounds hands over, with the worked schedule."""
    fields = {"status": "feasible", "reason": "the regions agree", "lower_bound": 165.0} | changes
    rounds = [
        RoundRecord(round=n, stage=stage, mismatch_kw=kw, movement_kw=kw / 2, wire_bytes=600, edge_bytes=300, seconds=1)
        for n, stage, kw in [(1, "relax", 80), (2, "relax", 4), (3, "settle", 0)]
    ]
    entries = [
        LedgerEntry(region=r.name, connection=connection, direction="up", round=n, kind="answer", messages=1, bytes=150)
        for r in case.regions
        for connection in ("edge", "cloud")
        for n in (1, 2, 3)
    ]
    record = CloudRecord(
        run="0123",
        case=case.name,
        method="staged",
        codec="binary",
        verdict=Verdict(status=fields["status"], reason=fields["reason"], rounds=3, max_mismatch_kw=0, stalls=stalls),
        exit_code=0,
        rounds=rounds,
        traffic=Traffic(entries=entries),
        seconds=3,
        peak_rss_mb=40,
    )
    usual = {"method": "staged", "broker": "embedded", "seconds": 3.0, "record": record}
    return RunResult(**{**usual, "schedule": worked_schedule(case), **fields})
