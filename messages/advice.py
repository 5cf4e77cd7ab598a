"""What each alarm means, and what the board's owner can do about it. Both pages show this."""

from typing import NamedTuple

from messages.alarms import Alarm


class Advice(NamedTuple):
    headline: str
    meaning: str
    remedy: str
    is_grave: bool = False
    """Whether a load or a device may suffer until a person acts."""


ADVICE: dict[int, Advice] = {
    Alarm.NO_SET_POINTS: Advice(
        "The board has no set points.",
        "The board's plan has run out, so its devices run by their own controllers.",
        "Check that the aggregator runs and that the board reaches the broker. Its log says more.",
        is_grave=True,
    ),
    Alarm.NO_READINGS: Advice(
        "Readings have stopped.",
        "A meter has fallen silent. The devices that depend on it run by their own controllers.",
        "Check the meter, its cable, and the program that sends its readings. Control resumes by itself.",
    ),
    Alarm.FALSE_READINGS: Advice(
        "A reading cannot be true.",
        "A reading is impossible, stuck or missing. The board leaves it out.",
        "Check the meter, and the unit and scale that it is read with.",
    ),
    Alarm.DOUBTFUL_CLOCK: Advice(
        "The clock is in doubt.",
        "One of the two clocks is wrong. The board takes no new plan, since it could be for the wrong hour.",
        "Check the time on the board and on the server with timedatectl. If all boards say this, it is the server's.",
        is_grave=True,
    ),
    Alarm.DISK: Advice(
        "The board has trouble with its disk.",
        "The board cannot save or read one of its files. It goes on from memory, which a restart would lose.",
        "Free some space on the board, or replace its memory card.",
    ),
    Alarm.TRIPPED: Advice(
        "A device has tripped.",
        "A device stopped by itself. It is held off for an hour, and the others make up for it if they can.",
        "Look for a fault on the device. Once it is mended, press Back to automatic on the owner's page.",
    ),
    Alarm.NOT_FOLLOWING: Advice(
        "A device does not follow its set point.",
        "A device does not do what it is asked. The others make up for it if they can.",
        "Check that it accepts remote control and shows no fault. Otherwise, take it out of service.",
    ),
    Alarm.DEVICE_UNREACHABLE: Advice(
        "A device cannot be reached.",
        "The board cannot read or set a device. One that has a timer goes back to its own controller.",
        "Check its power, its network cable, and its address in board.toml.",
    ),
    Alarm.SHORTFALL: Advice(
        "A load or a reserve cannot be met.",
        "The devices in service and the networks cannot cover all that is needed. They give what they can.",
        "Put back any device that is out of service or set by hand, or reduce the load.",
        is_grave=True,
    ),
    Alarm.OUTSIDE_BAND: Advice(
        "The hub is outside its band.",
        "The hub takes more or less than the joint plan left room for, which may raise the site's peak.",
        "Usually nothing: the board asks for a new joint plan. If it lasts, look for an unusual load or a command.",
    ),
    Alarm.STALE_WEATHER: Advice(
        "The weather forecast is old.",
        "The weather service has not answered for some time, so forecasts of loads and sun are worse.",
        "Check the board's internet connection, and the weather settings in board.toml.",
    ),
    Alarm.INTERNAL_ERROR: Advice(
        "There is an internal error.",
        "A part of the board's program failed, and is tried again.",
        "Read the board's log with journalctl -u mries-edge. If it names no mistake in your files, report the bug.",
        is_grave=True,
    ),
}
_UNKNOWN = Advice(
    "There is an alarm.", "The board runs a later release, which has alarms of its own.", "See the owner's page."
)


def advice_for(alarm: int) -> Advice:
    return ADVICE.get(alarm, _UNKNOWN)
