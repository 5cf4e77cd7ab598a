"""What a hub pays at the agreed prices, and what it would pay alone. Both need only its own region's case."""

from edge_agent.billing.bill import statement_of

__all__ = ["statement_of"]
