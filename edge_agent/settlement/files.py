"""A board's statements on its disk, and the cases behind its costs alone. Nothing here is ever written twice."""

from pathlib import Path
from typing import Literal

from messages.schema import Frozen
from messages.settlement.documents import STATEMENTS_FOLDER
from messages.settlement.owner_document import OwnPart, owner_document
from messages.settlement.papers import OwnerStatement, PaymentSoFar
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json

CLAIM_FILE = "claim.json"
SO_FAR_FILE = f"{STATEMENTS_FOLDER}/so-far.json"


class OwnClaim(Frozen):
    """Written last into the folder of the case behind it."""

    format: Literal[1] = 1
    alone_cost: float
    own: OwnPart


def alone_folder(out: Path, month: str | None, token: str) -> Path:
    return out / STATEMENTS_FOLDER / f"{month}-alone-{token}"


def stored_claim(folder: Path) -> OwnClaim | None:
    path = folder / CLAIM_FILE
    return load_json(OwnClaim, path, "Remove it, and the board works it out again.") if path.exists() else None


def keep_statement(out: Path, statement: OwnerStatement) -> bool:
    """Whether it is new. The JSON file comes last, and marks it as complete."""
    folder = out / STATEMENTS_FOLDER
    if (path := folder / f"{statement.name}.json").exists():
        return False
    claim = stored_claim(alone_folder(out, statement.month, statement.terms)) if statement.terms else None
    owner_document(statement, claim.own if claim else None).write(folder, statement.name)
    write_atomically(path, statement.model_dump_json(indent=1) + "\n")
    return True


def past_statements(out: Path) -> list[OwnerStatement]:
    """Oldest first. Each one's page and table are NAME.html and NAME.csv in the same folder."""
    paths = (out / STATEMENTS_FOLDER).glob("????-??-*.json")
    found = [load_json(OwnerStatement, path, "Ask the operator for its copy.") for path in paths]
    return sorted(found, key=lambda statement: (statement.month, statement.number))


def payment_so_far(out: Path) -> PaymentSoFar | None:
    path = out / SO_FAR_FILE
    return load_json(PaymentSoFar, path, "A new one comes after midnight.") if path.exists() else None
