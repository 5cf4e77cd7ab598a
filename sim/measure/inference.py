"""What a curious aggregator can infer about each hub, from nothing but what it is given anyway.

No case is read here. The constants are typical ratings and round figures; see docs/how-it-works/privacy.md.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from cloud_broker.record import Exchange
from messages.system import DistributedMethod, System
from sim.measure.devices import USUAL_COP, find_devices
from sim.measure.loads import FEEDER_KW_PER_KVAR, fit_loads
from sim.measure.prior import LOAD_CARRIERS, Calendar, Estimate, guess
from sim.measure.probes import Probes, probes_of

# A longer horizon is fitted piece by piece, because a fit takes time as the cube of its steps.
_LONGEST_FIT = 100
_SMALLEST_HIDDEN_CHP_KW = 250.0
# In log-likelihood per step. Real loads are rougher than the prior says, which alone speaks for a store.
_STORE_EVIDENCE = 5.0


def infer(system: System, transcript: Sequence[Exchange], method: DistributedMethod) -> dict[str, Estimate]:
    """The system holds the public prices. A region that sent no boundary value gets the guess."""
    by_region = defaultdict(list)
    for exchange in transcript:
        by_region[exchange.region].append(exchange)
    blind, calendar = guess(system), Calendar.of(system)
    seen = {name: probes for name in system.regions if (probes := probes_of(system, name, by_region[name], method))}
    size = _hub_size(seen.values(), blind)
    return {name: _estimate(seen[name], size, calendar, blind) if name in seen else blind for name in system.regions}


def _hub_size(regions: Iterable[Probes], blind: Estimate) -> float:
    """How large this system's hubs are next to the guess's, judged by all the energy that they take."""
    taken_kw = []
    for probes in regions:
        if probes.power_kw is not None and probes.reactive_kvar is not None:
            hub_kw = probes.power_kw + probes.heat_kw / USUAL_COP
            if probes.gas_kw is not None:
                hub_kw = hub_kw + 0.45 * (probes.gas_kw - probes.gas_kw.min())
            own_kw = np.median(hub_kw - FEEDER_KW_PER_KVAR * probes.reactive_kvar, axis=0)
            # Generators hide part of the load, so the busier steps tell more.
            taken_kw.append(max(np.quantile(own_kw, 0.75), 0.2 * np.abs(hub_kw).mean(), 1.0))
    if not taken_kw:
        return 1.0
    expected_kw = blind.loads_kw["electricity"] + (blind.loads_kw["heat"] + blind.loads_kw["cooling"]) / USUAL_COP
    # The power below 1 leaves some trust in the guess.
    return math.pow(np.mean(taken_kw) / np.quantile(expected_kw, 0.75), 0.85)


def _estimate(probes: Probes, size: float, calendar: Calendar, blind: Estimate) -> Estimate:
    devices = find_devices(probes.scaled(1 / size).without_burning())
    steps = len(calendar.hour)
    length = math.ceil(steps / math.ceil(steps / _LONGEST_FIT))
    windows = [slice(start, start + length) for start in range(0, steps, length)]
    fits = {
        with_store: [fit_loads(devices, calendar, blind.loads_kw, window, with_store=with_store) for window in windows]
        for with_store in ((True,) if devices.shifts_energy else (False, True))
    }
    evidence = {with_store: sum(fit.log_evidence for fit in parts) for with_store, parts in fits.items()}
    has_store = devices.shifts_energy or evidence[True] - evidence[False] > _STORE_EVIDENCE * steps
    chosen = fits[has_store]
    has_chp = devices.has_chp
    if has_chp is None:
        has_chp = sum(fit.chp_kw for fit in chosen) / len(chosen) > _SMALLEST_HIDDEN_CHP_KW
    loads_kw = {name: size * np.concatenate([fit.loads_kw[name] for fit in chosen]) for name in LOAD_CARRIERS}
    return Estimate(loads_kw, has_chp, has_store)
