"""The `mries` command: simulate, split, verify and report. The Python API is `sim.api`."""
