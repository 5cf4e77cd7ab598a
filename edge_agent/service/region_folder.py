"""A region's folder as the agent needs it."""

from pathlib import Path

from edge_agent.case import Case
from edge_agent.casefiles import load_case, require_one_horizon
from edge_agent.rolling.folder import one_region
from messages.encoding.masking import MaskSecrets
from messages.terms import Terms


def load_region(folder: Path, name: str | None = None) -> Case:
    require_one_horizon(case := load_case(folder))
    return one_region(case, folder, name)


def terms_of(case: Case, masks: MaskSecrets) -> Terms:
    return Terms(
        deal=masks.deal,
        regions=masks.regions,
        times=case.times,
        step_hours=case.step_hours,
        electricity_price=tuple(case.tariff.electricity_price.tolist()),
        gas_price=tuple(case.tariff.gas_price.tolist()),
        boundaries=tuple(port.boundary for port in case.boundaries),
    )
