"""One region: its case, its physics, its local solver and the `mries-edge` service."""
