"""Each hub's cost alone for one month of a long case, with the CPU time and the memory that it takes.

    python benchmarks/cost_alone.py CASE MONTH [OUT]

MONTH is such as 2019-02, and counts as the case's first. Power losses are taken as none. With OUT, each hub's case is
written to a folder there, for `mries run`.
"""

import sys
import time
from pathlib import Path

from edge_agent.billing.alone import cost_alone
from edge_agent.billing.stretches import during
from edge_agent.casefiles import load_open, write_case
from messages.mqtt.topics import slug
from messages.settlement.prices import PeriodPrices
from messages.settlement.rule import shares_of
from mries_common.programs.process import peak_rss_mb


def main(folder: str, month: str, out: str | None = None) -> None:
    whole = load_open(Path(folder))
    steps = [step for step, label in enumerate(whole.times) if label.startswith(month)]
    case = during(whole, slice(steps[0], steps[-1] + 1))
    prices = PeriodPrices.of(case.tariff, case.step_hours, case.settlement)
    shares = shares_of({hub.name: hub.weight for hub in case.regions})
    print(f"{case.steps} steps; {peak_rss_mb():.0f} MB before solving")
    for hub in case.regions:
        started = time.process_time()
        alone = cost_alone(case, hub, prices.for_hub_alone(0.0, shares[hub.name]))
        effort = f"{time.process_time() - started:.1f} CPU s, {peak_rss_mb():.0f} MB at most so far"
        print(f"{hub.name}: {alone.cost:,.2f}, {len(alone.verification.faults)} faults, {effort}", flush=True)
        if out:
            write_case(alone.case, Path(out, slug(hub.name)))


if __name__ == "__main__":
    main(*sys.argv[1:])
