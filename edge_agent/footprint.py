"""Keep what an agent never uses out of its memory."""

import ctypes
import importlib.util
import sys

_UNUSED_PARTS = ("f2py", "testing")


def defer_unused_numpy() -> None:
    """Call this before scipy is imported. Its `from numpy import *` would load 4 MB of Fortran and test tools."""
    import numpy as np

    for part in _UNUSED_PARTS:
        name = f"numpy.{part}"
        if name not in sys.modules and (spec := importlib.util.find_spec(name)) and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, part, module)


def release_free_memory() -> None:
    """glibc keeps what a solver has freed, and Python's own objects cannot reuse it. Other C libraries have no trim."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
