"""history.json: the latest plans, for the operator's page."""

from pathlib import Path
from typing import Literal

from cloud_broker.plans import PlanRecord
from messages.system import Frozen
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json

HISTORY_FILE = "history.json"
PLANS_KEPT = 200


class _Stored(Frozen):
    format: Literal[1] = 1
    plans: tuple[PlanRecord, ...]


def load_history(out: Path) -> tuple[PlanRecord, ...]:
    path = out / HISTORY_FILE
    return load_json(_Stored, path, "The history of plans starts anew.").plans if path.exists() else ()


def add_to_history(out: Path, earlier: tuple[PlanRecord, ...], plan: PlanRecord) -> tuple[PlanRecord, ...]:
    plans = (*earlier, plan)[-PLANS_KEPT:]
    write_atomically(out / HISTORY_FILE, _Stored(plans=plans).model_dump_json() + "\n")
    return plans
