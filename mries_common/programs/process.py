"""What both programs need from their process. This module imports nothing heavy."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any, NoReturn

from mries_common.clock import Clock
from mries_common.errors import ExitCode, InputError, MriesError

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
_TRIAL_BYTES = 2**16


def use_one_thread() -> None:
    """Call this before numpy is imported. It also keeps results independent of the number of cores."""
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))


def collect_garbage_rarely() -> None:
    """Call this before the large imports. They make many objects and no garbage, so collections only slow them."""
    gc.set_threshold(100_000)


def collect_garbage_now() -> None:
    """Between plans. A run leaves cycles that hold large arrays, and rare collections would let them pile up."""
    gc.collect()
    if not gc.get_freeze_count():
        gc.freeze()  # What outlives the first run is mostly the libraries. Searching them is most of a collection.


def peak_rss_mb() -> float:
    """In units of 10^6 bytes. Linux's ru_maxrss would include the peak of the process that started this one."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def printable(text: str) -> str:
    """Names and peers' words must not forge log lines or steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


@contextlib.contextmanager
def sole_use(out: Path, *, must_write: bool = True) -> Iterator[None]:
    """Create an output folder, lock it and try it. The lock ends with the process, however that ends."""
    import fcntl

    out.mkdir(parents=True, exist_ok=True)
    handle = os.open(out, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{out} is in use by another running program. Stop it, or choose another --out.") from None
        for draft in out.glob("." + "[0-9a-f]" * 12 + ".tmp"):
            with contextlib.suppress(OSError):
                draft.unlink()  # A process was killed in the middle of an atomic write.
        if must_write:
            require_writable(out)
        yield
    finally:
        os.close(handle)


def require_writable(out: Path) -> None:
    """A full or read-only disk would otherwise show in the middle of a run. This leaves `out` as it is."""
    try:
        nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
        with tempfile.TemporaryFile(dir=nearest) as file:
            file.write(os.urandom(_TRIAL_BYTES))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise InputError(
            f"Cannot write to {out} ({error.strerror}). Free space or allow writing there, or choose another --out."
        ) from None


def run_program(name: str, job: Callable[[], Coroutine[Any, Any, ExitCode]], clock: Clock) -> NoReturn:
    """Run `job` and end the process at once: a solve cannot be interrupted, and all state is on disk already."""
    logging.basicConfig(format=f"{name}: %(message)s", level=logging.WARNING)
    logging.getLogger("mries").setLevel(logging.INFO)
    code = clock.new_event_loop().run_until_complete(_exit_code_of(job))
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(code)


async def _exit_code_of(job: Callable[[], Coroutine[Any, Any, ExitCode]]) -> int:
    log = logging.getLogger("mries")
    task = asyncio.create_task(job())
    signals: list[int] = []

    def stop(number: int) -> None:
        signals.append(number)
        task.cancel()

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
    try:
        return await task
    except asyncio.CancelledError:
        log.info("stopped. Started again with the same --out, it resumes an unfinished run.")
        return 128 + signals[0]
    except MriesError as error:
        log.error("%s", error)
        return error.exit_code
    except OSError as error:
        log.error("%s: %s", error.filename or "input or output failed", error.strerror or error)
        return ExitCode.BAD_INPUT
