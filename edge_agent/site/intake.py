"""What a site sends: forecasts, readings and commands, as JSON of format 1. The board judges their content."""

from typing import Literal, TypeVar

from pydantic import BaseModel, ValidationError

from edge_agent.equipment import Command, Station
from edge_agent.rolling.board import Board
from edge_agent.rolling.inputs import Forecast, Readings
from mries_common.errors import InputError
from mries_common.pages.words import shorten

MAX_BYTES = 1_000_000
_SHOWN_PROBLEMS = 3

Message = TypeVar("Message", bound=BaseModel)


class _ForecastMessage(Forecast):
    format: Literal[1] = 1


class _ReadingsMessage(Readings):
    format: Literal[1] = 1


def take_forecast(board: Board, payload: bytes) -> None:
    board.take_forecast(_parsed(_ForecastMessage, payload))


def take_readings(board: Board, payload: bytes) -> None:
    board.take_readings(_parsed(_ReadingsMessage, payload))


def take_command(station: Station, payload: bytes) -> None:
    station.take_command(_parsed(Command, payload))


def _parsed(model: type[Message], payload: bytes) -> Message:
    """Strictly, so that neither `true` nor a bare year passes for what it is not."""
    if len(payload) > MAX_BYTES:
        raise InputError(f"the message has {len(payload):,} bytes, and may have {MAX_BYTES:,}.")
    try:
        return model.model_validate_json(payload.removeprefix(b"\xef\xbb\xbf"), strict=True)
    except ValidationError as error:
        problems = [
            f"{shorten('.'.join(map(str, found['loc'])), 100) or 'the message'}: {found['msg']}"
            for found in error.errors()[:_SHOWN_PROBLEMS]
        ]
        raise InputError(f"malformed. {'; '.join(problems)}.") from None
