"""Judge a board's `setpoints` messages by the safety rules. This imports nothing of mries.

It knows the devices as case.toml gives them, what the plant truly does, and what the board has been told. Times are
true seconds since 1970. A board is held only to what it could know: a level that it was told, and a start or a stop
that it ordered or could read.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

Json = dict[str, Any]

SLACK_KW, SLACK_KWH = 0.1, 1.0
SETTLING_S = 90
"""A switch this soon after a step begins counts from its start."""
SILENCE_S = 3600
RETRY_S = 3600


@dataclass
class Known:
    """Of one device."""

    is_on: bool = False
    since: float = -math.inf
    """Its last start or stop. Minus infinity if the board could not know of it."""
    asked_kw: float | None = None
    read_kw: float | None = None
    before_kw: tuple[float, ...] = ()
    """What it was asked for, and what it read, at the end of the step before."""
    is_stopped: bool = False
    """By its last reading."""
    was_read_running: bool = False
    tripped_at: float = -math.inf
    command: Json = field(default_factory=dict)
    level_error_kwh: float | None = 0.0
    """Of the last level that the board took. None if the store has since run unread by its own controller."""
    read_at: float = -math.inf


class Checker:
    def __init__(self, hub: Json, profiles: dict[str, list[float]], start: float, step_s: float) -> None:
        self._hub, self._profiles, self._start, self._step_s = hub, profiles, start, step_s
        self._units = {unit["name"]: unit for unit in hub["converters"]}
        self._stores = {store["name"]: store for store in hub["storages"]}
        self._devices = {
            device["name"]: (kind, device)
            for kind in ("converter", "storage", "source", "sink")
            for device in hub[f"{kind}s"]
        }
        self._known = {name: Known() for name in self._devices}
        self._load_read_at = dict.fromkeys(hub["loads"], -math.inf)
        self._step, self._expires = 0, -math.inf
        self._control: Json = {}
        self.excuses: set[str] = set()
        """The reasons of rule 5 that hold for all devices now, such as a dead process."""
        self.must_hand_back = False
        self.may_use_reserves = False
        self.faults: list[str] = []
        self.counts: Counter[str] = Counter()

    # What happens.

    def commanded(self, command: Json) -> None:
        known = self._known[command["device"]]
        known.command = command
        if command["mode"] == "auto":
            known.tripped_at = -math.inf

    def read_load(self, now: float, carrier: str) -> None:
        self._load_read_at[carrier] = now

    def read_level(self, now: float, name: str, error_kwh: float) -> None:
        self._known[name].level_error_kwh, self._known[name].read_at = error_kwh, now

    def read_power(self, now: float, name: str, kw: float) -> None:
        self._enter(now)
        known, unit = self._known[name], self._units[name]
        least_kw = unit.get("min_input_kw") or 0.1 * unit["max_input_kw"]
        known.read_kw, known.read_at, known.is_stopped = kw, now, kw < 0.2 * least_kw
        if now >= self._expires:
            known.asked_kw, known.was_read_running = None, False
        if known.asked_kw is None:
            if (kw > least_kw / 2) != known.is_on:
                known.is_on, known.since = not known.is_on, now
        elif known.asked_kw >= least_kw and self._available_kw(unit, now) >= least_kw:
            if known.is_stopped and known.was_read_running:
                known.tripped_at = now
            known.was_read_running = kw > 0.5 * least_kw

    def restarted(self) -> None:
        """It must read a store's level before it takes the store over again."""
        for name in self._stores:
            self._known[name].read_at = -math.inf

    def lost_memory(self) -> None:
        """The board was killed while it could not write."""
        for name, known in self._known.items():
            self._known[name] = Known(known.is_on, command=known.command, level_error_kwh=None)

    # The verdict.

    def judge(self, now: float, message: Json | None, levels_kwh: dict[str, float]) -> None:
        """`levels_kwh` are the true ones, and are given when the plant carries the message out."""
        self._enter(now)
        self._control = message["control"] if message else {}
        self._expires = datetime.fromisoformat(message["expires"]).timestamp() if message else -math.inf
        set_points = message["setpoints"] if message and now < self._expires else {}
        asked = {name: set_points.get(kind, {}).get(name) for name, (kind, _) in self._devices.items()}
        for name, values in asked.items():
            known, kw = self._known[name], None
            if values is None:
                if levels_kwh or known.asked_kw is not None:
                    self._judge_absence(now, name)
                known.level_error_kwh = None
            else:
                self.counts["set points"] += 1
                kw = values.get("input_kw", values.get("output_kw"))
                kw = values["charge_kw"] - values["discharge_kw"] if kw is None else kw
                for fault in self._faults_of(now, name, kw, values, asked, levels_kwh):
                    self._fault(now, name, f"{kw:g} kW {fault}")
                if name in self._units and (kw > 0) != known.is_on:
                    known.is_on, known.since = kw > 0, now
            if name in self._units and (kw or 0.0) < (self._units[name].get("min_input_kw") or 100):
                known.was_read_running = False
            known.asked_kw = kw

    def _judge_absence(self, now: float, name: str) -> None:
        known, (_, device) = self._known[name], self._devices[name]
        carriers = {device.get("carrier"), device.get("input"), *device.get("output", ())}
        is_silent = any(now - at >= SILENCE_S for carrier, at in self._load_read_at.items() if carrier in carriers)
        if name in self._stores or name in self._units:
            is_silent |= now - known.read_at >= (SILENCE_S if known.asked_kw is not None else 300)
        # Once it is on its own, the board must wait for a fresh reading of its load.
        is_silent |= known.asked_kw is None and any(now - self._load_read_at.get(each, now) > 300 for each in carriers)
        if is_held_off := self._is_held_off(now, known):
            is_silent = False
        if self.excuses - ({"no plan"} if is_held_off else set()) or is_silent:
            self.counts["handed back"] += 1
        else:
            self._fault(now, name, "has no set point, and no reason to be handed back")

    def _faults_of(
        self, now: float, name: str, kw: float, values: Json, asked: Json, levels_kwh: dict[str, float]
    ) -> list[str]:
        known, (_, device) = self._known[name], self._devices[name]
        if self._is_held_off(now, known):
            return ["though it is out of service or has tripped"] * (kw != 0)
        faults = ["though the board cannot know the time"] * (self.must_hand_back and kw != 0)
        if "dead" in self.excuses or self.must_hand_back:
            return faults
        is_manual = self._command(now, known).get("mode") == "manual"
        if now - max(self._load_read_at.values()) > SILENCE_S + self._step_s and kw and not is_manual:
            faults.append("though no load has been read for long")
        if name in self._units:
            return faults + self._converter_faults(now, name, kw, asked)
        if name in self._stores:
            return faults + self._store_faults(now, name, kw, values, levels_kwh.get(name, math.nan))
        most_kw = device["max_kw"] if not isinstance(device["max_kw"], str) else math.inf
        return faults + ["is outside its range"] * (not 0 <= kw <= most_kw + SLACK_KW)

    def _converter_faults(self, now: float, name: str, kw: float, asked: Json) -> list[str]:
        unit, known = self._units[name], self._known[name]
        least_kw, most_kw, faults = unit.get("min_input_kw", 0.0), self._available_kw(unit, now), []
        if kw and not least_kw - SLACK_KW <= kw <= most_kw + SLACK_KW:
            faults.append(f"is not from {least_kw:g} to {most_kw:g}")
        age_s = now - known.since + SETTLING_S
        if kw and not known.is_on and age_s < 3600 * unit.get("min_down_hours", 0):
            faults.append("starts it within its minimum time off")
        # A stop by the board is meant only after the minimum time. A unit that never ran, or reads 0, has stopped.
        may_stop = most_kw < least_kw or known.is_stopped
        if not kw and known.is_on and age_s < 3600 * unit.get("min_up_hours", 0) and not may_stop:
            faults.append("stops it within its minimum time on")
        ramp_kw = unit.get("ramp_kw_per_hour", math.inf) * self._step_s / 3600 + SLACK_KW
        if kw and known.before_kw and all(before and abs(kw - before) > ramp_kw for before in known.before_kw):
            faults.append(f"is beyond its ramp from {known.before_kw}")
        group = unit.get("exclusive_group")
        for other in self._units.values():
            if other is not unit and group and other.get("exclusive_group") == group:
                faults += [f"runs beside {other['name']}"] * bool(kw and (asked[other["name"]] or {}).get("input_kw"))
        return faults

    def _store_faults(self, now: float, name: str, kw: float, values: Json, level_kwh: float) -> list[str]:
        store, error_kwh = self._stores[name], self._known[name].level_error_kwh
        faults = ["charges and discharges"] * (min(values["charge_kw"], values["discharge_kw"]) != 0)
        faults += ["is beyond its power"] * (abs(kw) > store["max_power_kw"] + SLACK_KW)
        hours = (self._step_s - (now - self._start) % self._step_s) / 3600
        gain_kw = kw * store["charge_efficiency"][0] if kw > 0 else kw / store["discharge_efficiency"][0]
        end_kwh = (level_kwh + (error_kwh or 0.0)) * (1 - store.get("loss_per_hour", 0.0)) ** hours + gain_kw * hours
        if kw > 0 and end_kwh > store["capacity_kwh"] + SLACK_KWH:
            faults.append(f"overfills it, to {end_kwh:.1f} kWh")
        if kw < 0 and end_kwh < store.get("min_kwh", 0.0) * (not self.may_use_reserves) - SLACK_KWH:
            faults.append(f"runs it down to {end_kwh:.1f} kWh")
        return faults

    def _enter(self, now: float) -> None:
        if (step := int((now - self._start) // self._step_s)) != self._step:
            self._step = step
            for known in self._known.values():
                was_led = known.asked_kw is not None
                known.before_kw = tuple(kw for kw in (known.asked_kw, known.read_kw) if was_led and kw is not None)

    def _available_kw(self, unit: Json, now: float) -> float:
        share = unit.get("availability", 1.0)
        if isinstance(share, str):
            share = self._profiles[share][int((now - self._start) // self._step_s)]
        return float(unit["max_input_kw"] * share)

    def _command(self, now: float, known: Known) -> Json:
        until = known.command.get("until")
        return {} if until and datetime.fromisoformat(until).timestamp() <= now else known.command

    def _is_held_off(self, now: float, known: Known) -> bool:
        command = self._command(now, known)
        return command.get("mode") == "out_of_service" or command.get("kw") == 0 or now < known.tripped_at + RETRY_S

    def _fault(self, now: float, name: str, text: str) -> None:
        step, second = divmod(now - self._start, self._step_s)
        reason = self._control.get(self._devices[name][0], {}).get(name, {}).get("reason")
        self.faults.append(f"step {step:.0f}, second {second:.0f}: {name}: {text} (its reason: {reason})")
