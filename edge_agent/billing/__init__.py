"""All of the bills that needs the physics: the cost alone, the meters of a schedule, and the marginal bill."""

from edge_agent.billing.marginal import statement_of

__all__ = ["statement_of"]
