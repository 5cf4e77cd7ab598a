"""Every MQTT topic and login, and who may read and write what."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

DEFAULT_NAMESPACE = "mries"
NAMESPACE_PATTERN = r"^[A-Za-z0-9_-]{1,32}$"
LEVEL_PATTERN = r"^[A-Za-z0-9_-]{1,40}$"
CLOUD_LOGIN = "cloud"
WATCH_LOGIN = "watch"

_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,31}")
_RESERVED = re.compile(rf"{CLOUD_LOGIN}|{WATCH_LOGIN}|con|prn|aux|nul|com\d|lpt\d")


def slug(name: str) -> str:
    """A region's name as a login and a file name, and as a topic level unless the credentials give one.

    A plain name stays as it is. Any other gets a hash after a dot, which no plain name has, so slugs never collide.
    """
    if _PLAIN.fullmatch(name) and not _RESERVED.fullmatch(name):
        return name
    stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:20]
    return f"{stem}_.{hashlib.sha256(name.encode(errors='surrogatepass')).hexdigest()[:10]}"


class Access(NamedTuple):
    """Topic filters for a broker's ACL."""

    read: tuple[str, ...]
    write: tuple[str, ...]


@dataclass(frozen=True)
class Topics:
    """The topics of one deployment. Deployments that share a broker need different namespaces."""

    namespace: str = DEFAULT_NAMESPACE
    levels: Mapping[str, str] = field(default_factory=dict)
    """By region, where its level is not its slug."""

    @classmethod
    def named(cls, regions: Sequence[str], namespace: str = DEFAULT_NAMESPACE) -> "Topics":
        """For a new deployment. RabbitMQ and NATS take a dot for a separator, and no slug has a capital."""
        return cls(namespace, {name: slug(name).replace(".", "H") for name in regions if "." in slug(name)})

    @classmethod
    def short(cls, regions: Sequence[str]) -> "Topics":
        """For a broker that serves one run alone. Every message carries its topic."""
        return cls("m", {name: str(seat) for seat, name in enumerate(regions)})

    def level(self, region: str) -> str:
        return self.levels.get(region) or slug(region)

    def down(self, region: str) -> str:
        """From the aggregator to one region."""
        return f"{self.namespace}/d/{self.level(region)}"

    def up(self, region: str) -> str:
        """From one region to the aggregator."""
        return f"{self.namespace}/u/{self.level(region)}"

    @property
    def every_down(self) -> str:
        return f"{self.namespace}/d/+"

    @property
    def every_up(self) -> str:
        return f"{self.namespace}/u/+"

    def client_id(self, login: str) -> str:
        return f"{self.namespace}-{login}"

    def username(self, login: str) -> str:
        """Deployments that share a broker cannot all have a user `cloud`."""
        return login if self.namespace == DEFAULT_NAMESPACE else self.client_id(login)

    def region_access(self, region: str) -> Access:
        """A region reads its own uplink too: the echo is how a self-test proves that it may write there."""
        return Access(read=(self.down(region), self.up(region)), write=(self.up(region),))

    def cloud_access(self) -> Access:
        return Access(read=(self.every_up,), write=(self.every_down,))

    def watch_access(self) -> Access:
        return Access(read=(self.every_up, self.every_down), write=())
