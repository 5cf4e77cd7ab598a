"""The owner's month so far, and the statements of closed months. It reads only files, so any thread may ask."""

from pathlib import Path
from typing import NamedTuple

from edge_agent.settlement.files import past_statements, payment_so_far
from messages.settlement.documents import STATEMENTS_FOLDER
from messages.settlement.papers import OwnerStatement, PaymentSoFar
from mries_common.errors import InputError

DOCUMENTS = (f"{STATEMENTS_FOLDER}/*",)


class Bills(NamedTuple):
    so_far: PaymentSoFar | None = None
    statements: tuple[OwnerStatement, ...] = ()
    """The newest first."""
    problem: str = ""


def bills_in(out: Path) -> Bills:
    try:
        return Bills(payment_so_far(out), tuple(reversed(past_statements(out))))
    except InputError as error:
        return Bills(problem=str(error))
