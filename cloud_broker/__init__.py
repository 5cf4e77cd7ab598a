"""The aggregator. It sees boundary values only and never imports the physics."""
