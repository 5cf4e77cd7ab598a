"""The local solvers. They work on the compiled model, and do no I/O."""
