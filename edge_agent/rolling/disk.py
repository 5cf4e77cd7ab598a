"""A board's state files. If the disk is full, read-only or damaged, it raises an alarm and goes on from memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edge_agent.alarms import Alarms
from messages.alarms import Alarm
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import Model, NewerFormatError, load_json


class Disk:
    def __init__(self, out: Path, alarms: Alarms) -> None:
        self._out, self._alarms = out, alarms
        self._unsaved: dict[str, str] = {}

    def load(self, model: type[Model], name: str, remedy: str = "The board starts without it.") -> Model | None:
        """The alarm for a damaged file lasts until that file is written again."""
        try:
            return load_json(model, self._out / name, remedy) if (self._out / name).exists() else None
        except NewerFormatError:
            raise
        except InputError as error:
            self._alarms.set(Alarm.DISK, str(error), name)
            return None

    def save(self, name: str, text: str) -> None:
        """What could not be written before is tried again with it."""
        self._unsaved[name] = text
        for each in list(self._unsaved):
            with self.trying(each):
                write_atomically(self._out / each, self._unsaved[each])
                del self._unsaved[each]

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """For a block that writes this file."""
        try:
            yield
        except OSError as error:
            problem = f"{self._out / name} cannot be written: {error.strerror}. The board goes on from memory"
            self._alarms.set(Alarm.DISK, problem, name)
        else:
            self._alarms.set(Alarm.DISK, None, name)
