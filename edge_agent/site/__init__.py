"""The owner's own broker: set points out, forecasts and readings in. It shares nothing with the aggregator's link."""
