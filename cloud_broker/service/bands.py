"""Collect each region's room while a plan is prepared, and hand out the bands just before its commit."""

from collections.abc import Iterable

from cloud_broker.methods.bands import grants_of, less_mismatch
from cloud_broker.record import Exchange
from cloud_broker.service.memos import Memos
from messages.bands import Room
from messages.memos import Subject
from messages.system import System


class Bands:
    def __init__(self, memos: Memos) -> None:
        self._memos = memos
        self.rooms: dict[str, Room] = {}
        """The latest of each region. Only boards that have meters, or a reserve to keep, send one."""
        memos.readers[Subject.ROOM] = lambda region, body: self.rooms.update({region: Room.of(body)})

    def hand_out(self, system: System, run: str, agreed: Iterable[Exchange]) -> None:
        known = {name: self.rooms[name] for name in system.regions if name in self.rooms}
        steps = len(system.times)
        rooms = {name: room for name, room in known.items() if (room.run, room.heat_kw.shape[1]) == (run, steps)}
        away = {name: room for name, room in known.items() if name not in rooms}
        rooms = less_mismatch(system, rooms, {exchange.region: exchange.answer.values for exchange in agreed})
        for region, grant in grants_of(system, rooms, away).items():
            self._memos.send(region, Subject.GRANT, grant.to_bytes())
