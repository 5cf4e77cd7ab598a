"""A region's folder as the agent needs it."""

from pathlib import Path

from edge_agent.case import Case
from edge_agent.casefiles import load_case
from messages.encoding.masking import MaskSecrets
from messages.errors import InputError
from messages.terms import Terms


def load_region(folder: Path, name: str | None = None) -> Case:
    case = load_case(folder)
    if len(case.regions) != 1:
        raise InputError(f"{folder} holds {len(case.regions)} regions. Name one of DIR/regions of `mries split`.")
    if name not in (None, case.regions[0].name):
        raise InputError(f"{folder} now holds the region {case.regions[0].name}, not {name}. Restart mries-edge.")
    return case


def terms_of(case: Case, masks: MaskSecrets) -> Terms:
    return Terms(
        deal=masks.deal,
        regions=masks.regions,
        times=case.times,
        step_hours=case.step_hours,
        electricity_price=tuple(case.series(case.prices.electricity).tolist()),
        gas_price=tuple(case.series(case.prices.gas).tolist()),
        boundaries=tuple(port.boundary for port in case.boundaries),
    )
