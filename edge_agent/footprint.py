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


def defer_http_client() -> None:
    """aiohttp's `__init__` loads its client and all certificate authorities, 5 MB that a server has no use for.

    After this its modules load by themselves, and `__init__` runs only if one of its own names is asked for.
    """
    if "aiohttp" in sys.modules or not ((spec := importlib.util.find_spec("aiohttp")) and (loader := spec.loader)):
        return
    sys.modules["aiohttp"] = package = importlib.util.module_from_spec(spec)

    def missing(name: str) -> object:
        if name.startswith("__") or importlib.util.find_spec(f"aiohttp.{name}"):
            raise AttributeError(name)
        del vars(package)["__getattr__"]
        loader.exec_module(package)
        return getattr(package, name)

    # The version goes only into a header that we replace.
    vars(package).update(__getattr__=missing, __version__="")


def release_free_memory() -> None:
    """glibc keeps what a solver has freed, and Python's own objects cannot reuse it. Other C libraries have no trim."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
