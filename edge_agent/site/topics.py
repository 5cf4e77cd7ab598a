"""A region's topics on its owner's broker."""

from dataclasses import dataclass

from messages.mqtt.topics import slug

ONLINE, OFFLINE = b"online", b"offline"


@dataclass(frozen=True)
class SiteTopics:
    region: str

    def _topic(self, leaf: str) -> str:
        return f"mries/site/{slug(self.region)}/{leaf}"

    @property
    def client_id(self) -> str:
        return f"mries-site-{slug(self.region)}"

    @property
    def availability(self) -> str:
        return self._topic("availability")

    @property
    def setpoints(self) -> str:
        return self._topic("setpoints")

    @property
    def plan(self) -> str:
        return self._topic("plan")

    @property
    def forecast(self) -> str:
        return self._topic("forecast")

    @property
    def readings(self) -> str:
        return self._topic("readings")

    @property
    def command(self) -> str:
        return self._topic("command")

    @property
    def status(self) -> str:
        return self._topic("status")
