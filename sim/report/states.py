"""Charts of the networks' states: what is bought, heat and its temperatures, voltages and pressures."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edge_agent.case import Case
from edge_agent.schedule import Schedule
from edge_agent.statement import Statement
from messages.rounds import Array
from mries_common.pages.palette import ALARM, INK, MUTED, PALE, colours
from mries_common.pages.words import figure
from sim.report.charts import Chart, Clock, Spec, axis, label, limit_line, rounded

MOST_LINES = 8
"""More series than this are drawn as a heat map."""
DIVERGING_COLOURS = {"colorscale": [[0, "#0072b2"], [0.5, "#f7f7f7"], [1, "#d55e00"]], "zmid": 0}


class StateCharts:
    def __init__(self, case: Case, schedule: Schedule) -> None:
        self._case, self._schedule, self._clock = case, schedule, Clock(case)
        self._palette = colours(region.name for region in case.regions)

    def _select(self, kind: str, quantity: str) -> dict[str, Array]:
        return {key.name: v for key, v in self._schedule.series.items() if (key.kind, key.quantity) == (kind, quantity)}

    def _region_colours(self, kind: str) -> dict[str, str]:
        return {key.name: self._palette.get(key.region, MUTED) for key in self._schedule.series if key.kind == kind}

    def supply(self) -> list[Chart]:
        clock, generators = self._clock, self._select("generator", "output_kw")
        if len(generators) > MOST_LINES:
            generators = {f"{len(generators)} generators": np.sum(list(generators.values()), axis=0)}
        palette = colours(generators)
        traces = [trace for name, kw in generators.items() for trace in clock.stacked(name, kw, palette[name])]
        for kw in self._select("power_source", "p_kw").values():
            traces += clock.stacked("bought at the source", kw, PALE)
        title = "Electricity bought and generated" if generators else "Electricity bought"
        note = "The hubs' own output is shown below."
        charts = [clock.chart(title, traces + self._connection_limits(), "kW", note)] if traces else []
        gas_kw = sum(self._select("gas_source", "flow_kw").values(), np.zeros(self._case.steps))
        if traces := clock.stacked("bought", gas_kw, PALE):
            charts.append(clock.chart("Gas bought", traces, "kW"))
        return charts

    def _connection_limits(self) -> list[Spec]:
        case, lines = self._case, []
        if (limit := case.power.max_import_kw) is not None:
            lines.append(self._clock.stairs("import limit", case.series(limit), ALARM, width=1, dash="dash"))
        if case.tariff.peak_per_kw and (paid_kw := case.tariff.paid_peak_kw).any():
            lines.append(self._clock.stairs("peak so far", paid_kw, INK, width=1, dash="dot"))
        return lines

    def prices(self, statements: Mapping[str, Statement]) -> list[Chart]:
        by_carrier: dict[str, dict[str, Array]] = defaultdict(dict)
        for name, own in statements.items():
            for carrier, part in own.carriers.items():
                by_carrier[carrier][name] = np.array(part.prices)
        unit = f"{self._case.currency} per kWh".strip()
        return [
            self._series(f"Price of {carrier}", prices, self._palette, unit, "", {"colorscale": "Viridis"})
            for carrier, prices in by_carrier.items()
        ]

    def heat(self) -> list[Chart]:
        heat = self._case.heat
        if not heat:
            return []
        imports_kw = self._select("hub", "heat_import_kw")
        given_kw = {r.name: -imports_kw[r.name] for r in self._case.regions if r.heat_node and r.name in imports_kw}
        if not given_kw:
            return []
        note = "Positive: the hub gives heat to the network. The sum is the pipes' loss."
        charts = [self._series("Heat exchanged by each hub", given_kw, self._palette, "kW", note, DIVERGING_COLOURS)]
        if sent_kw := self._select("heat_pipe", "sent_kw"):
            note = "At the sending end. Negative: the second node sends."
            charts.append(
                self._series("Heat sent through each pipe", sent_kw, colours(sent_kw), "kW", note, DIVERGING_COLOURS)
            )
            scale = {
                "colorscale": [[0, "#fff4dc"], [0.6, "#f0a04b"], [1, "#a32a00"]],
                "zmin": heat.return_c,
                "zmax": heat.supply_c,
            }
            note = (
                f"Of the water that leaves each node. Supply is {heat.supply_c:g} °C, and return {heat.return_c:g} °C."
            )
            temperatures_c = self._select("heat_node", "temperature_c")
            charts.append(
                self._series("Temperatures", temperatures_c, self._region_colours("heat_node"), "°C", note, scale)
            )
        return charts

    def _series(
        self,
        title: str,
        series: Mapping[str, Array],
        palette: Mapping[str, str],
        unit: str,
        note: str,
        scale: Mapping[str, Any],
    ) -> Chart:
        if len(series) > MOST_LINES or self._case.steps > 200:
            return self._clock.heat_map(title, list(series), list(series.values()), unit, note, **scale)
        traces = [self._clock.stairs(name, values, palette[name]) for name, values in series.items()]
        return self._clock.chart(title, traces, unit, note)

    def limits(self) -> list[Chart]:
        low_pu, high_pu = self._case.power.voltage_limits_pu
        charts = []
        if self._case.power_lines:
            limits = {"lower limit": low_pu, "upper limit": high_pu}
            charts += self._against_limits("Voltage", "bus", "voltage_pu", "pu", limits)
        if gas := self._case.gas:
            limits = {"lower limit": gas.min_pressure_bar, "source": gas.source_pressure_bar}
            charts += self._against_limits("Gas pressure", "gas_node", "pressure_bar", "bar", limits)
        return charts + self._currents()

    def _currents(self) -> list[Chart]:
        """The lines and transformers that come closest to their limits."""
        case, currents_a, loadings, limits_a = self._case, self._select("power_line", "current_a"), {}, {}
        for line in case.power_lines:
            if referred_a := line.limit_a(case.power.base_kv):
                limits_a[line.name] = referred_a * line.real_per_referred_a(case.power.base_kv)
                loadings[line.name] = 100 * currents_a[line.name] / limits_a[line.name]
        if not loadings:
            return []
        busiest = sorted(loadings, key=lambda name: -loadings[name].max())[:MOST_LINES]
        palette, worst = colours(busiest), busiest[0]
        traces = [self._clock.stairs(name, loadings[name], palette[name]) for name in busiest]
        note = (
            f"Highest: {figure(currents_a[worst].max())} A of {figure(limits_a[worst])} A on {worst}, "
            f"step {loadings[worst].argmax()}."
        )
        if len(loadings) > len(busiest):
            note += f" These are the busiest {len(busiest)} of {len(loadings)} lines with a limit."
        layout = {"yaxis": axis("% of the limit", range=[0, 112]), "shapes": [limit_line(100, "limit")]}
        return [self._clock.chart("Line currents", traces, "", note, **layout)]

    def _against_limits(
        self, title: str, kind: str, quantity: str, unit: str, limits: Mapping[str, float]
    ) -> list[Chart]:
        series = self._select(kind, quantity)
        values = np.array(list(series.values()))
        low, high = min(values.min(), *limits.values()), max(values.max(), *limits.values())
        layout = {
            "yaxis": axis(unit, range=[low - 0.06 * (high - low), high + 0.12 * (high - low)]),
            "shapes": [limit_line(value, name) for name, value in limits.items()],
        }
        envelope = [
            self._clock.stairs("highest node", values.max(axis=0), MUTED),
            self._clock.stairs("lowest node", values.min(axis=0), INK) | {"fill": "tonexty", "fillcolor": "#9aa5b133"},
        ]
        node, step = np.unravel_index(values.argmin(), values.shape)
        note = (
            f"Lowest: {values.min():.4g} {unit} at node {list(series)[node]}, step {step} ({self._case.times[step]})."
        )
        return [
            self._clock.chart(f"{title} over time", envelope, unit, note, **layout),
            _ranges(f"{title} at each node", list(series), values, self._region_colours(kind), layout),
        ]


def _ranges(title: str, names: Sequence[str], values: Array, palette: Mapping[str, str], layout: Spec) -> Chart:
    order = sorted(
        range(len(names)), key=lambda index: re.sub(r"\d+", lambda digits: digits[0].zfill(12), names[index])
    )
    lowest, highest = values[order].min(axis=1), values[order].max(axis=1)
    shown = [label(names[index]) for index in order]
    marker = {"color": [palette[names[index]] for index in order]}
    traces: list[Spec] = [
        {"type": "bar", "x": shown, "base": rounded(lowest), "y": rounded(highest - lowest), "marker": marker}
        | {"opacity": 0.45, "hoverinfo": "skip"},
        {"name": "lowest", "mode": "markers", "x": shown, "y": rounded(lowest), "marker": marker | {"size": 5}},
    ]
    note = "From the lowest to the highest value over the horizon, in the colour of the node's region."
    return Chart(title, traces, layout | {"xaxis": {"type": "category", "nticks": 20}, "showlegend": False}, note)
