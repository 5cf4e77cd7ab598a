"""Where one network of a case ends: nowhere in a whole case, and at its boundaries in a region's."""

from edge_agent.case import Case, Link, Port
from messages.system import Network


class Edges:
    def __init__(self, case: Case, network: Network) -> None:
        ports = [port for port in case.boundaries if port.network == network]
        self.inlets = [port for port in ports if port.downstream == case.regions[0].name]
        self.outlets = [port for port in ports if port.upstream == case.regions[0].name]
        self.cuts = {port.node: port for port in ports if not port.lossless}
        """By the virtual node in the middle of each cut link."""

    def cut_of(self, link: Link) -> Port | None:
        return self.cuts.get(link.start) or self.cuts.get(link.end)

    def name_of(self, link: Link) -> str:
        """Half a link goes by the name of the whole."""
        return cut.link if (cut := self.cut_of(link)) else link.name
