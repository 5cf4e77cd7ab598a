"""What earlier releases stored, brought into today's form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from messages.rounds import Array, Order

REQUIRED_IN_CREDENTIALS = frozenset({"format", "namespace", "username", "password", "ca_pem", "masks"})
"""The first release refuses a credentials file with any other field, so others are written only where they are used."""
_MATRIX_SLOTS = ("target", "stiffness", "direction", "reopen")


def field_in_each_slot(task: object) -> dict[str, str]:
    """Their orders had four matrices. For a bound, prices went as the target, and currents as the stiffness."""
    borrowed = {"target": "prices", "stiffness": "currents"} if task in ("bound", "prove") else {}
    return {slot: borrowed.get(slot, slot) for slot in _MATRIX_SLOTS}


def in_slots(order: Order) -> dict[str, Any]:
    matrices = {slot: getattr(order, name) for slot, name in field_in_each_slot(order.task).items()}
    return {"task": order.task, **matrices, "best_round": order.best_round, "totals": order.totals}


def digested_fields(order: Order) -> list[Any]:
    """In the order that their transcripts' digests took them, and then the fields added since, where they are used."""
    slots = in_slots(order)
    added = (value for name, value in order if name not in {*slots, "prices", "currents"})
    return [*slots.values(), *(value for value in added if isinstance(value, np.ndarray) or value)]


def migrated_order(fields: Any) -> Any:
    """An order as JSON, from a transcript or the wire."""
    if not isinstance(fields, dict) or "prices" in fields:
        return fields
    names = field_in_each_slot(fields.get("task"))
    return {names.get(slot, slot): value for slot, value in fields.items()}


def migrated_checkpoint(fields: Any) -> Any:
    """An agent's state. The first release named its snapshot's run here too, and had a shortfall as text alone."""
    if not isinstance(fields, dict):
        return fields
    fields = {name: value for name, value in fields.items() if name not in ("snapshot_run", "snapshot_method")}
    if isinstance(progress := fields.get("progress"), dict):
        fields["progress"] = progress = dict(progress)
        if (text := progress.pop("shortfall", None)) and not progress.get("explanation"):
            progress["explanation"] = {"step": 0, "text": text}
    return fields


def migrated_snapshot(snapshot: Mapping[str, Array], fresh: Mapping[str, Array]) -> Mapping[str, Array]:
    """A solver's state. The first release's run began with no slopes, and the next solve brings what else it lacks."""
    if "shortfall" not in snapshot:
        return snapshot
    missing = {name: fresh[name] for name in ("last_hub_prices", "best_hub_prices", "explanation")}
    return {name: array for name, array in snapshot.items() if name != "shortfall"} | missing | {"sloped": np.zeros(1)}
