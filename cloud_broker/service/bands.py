"""Collect each region's room while a plan is prepared, and hand out the bands just before its commit."""

from cloud_broker.methods.bands import grants_of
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

    def hand_out(self, system: System, run: str) -> None:
        known = {name: self.rooms[name] for name in system.regions if name in self.rooms}
        steps = len(system.times)
        rooms = {name: room for name, room in known.items() if (room.run, room.heat_kw.shape[1]) == (run, steps)}
        away = {name: room for name, room in known.items() if name not in rooms}
        for region, grant in grants_of(system, rooms, away).items():
            self._memos.send(region, Subject.GRANT, grant.to_bytes())
