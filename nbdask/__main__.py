"""The ``nbdask`` program, and ``python -m nbdask``.

The settings here affect the whole process. The program may make them, but the library must not.
"""

import atexit
import gc
import os
import sys
from typing import NoReturn

from nbdask.cli import interrupts

# Parameter numbers of glibc's mallopt, from malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def program() -> NoReturn:
    interrupts.handle_ctrl_c()
    try:
        status = _run()
        # All files and clusters are closed by now. Python's normal shutdown would add half a second.
        atexit._run_exitfuncs()
        sys.stderr.flush()
    except BaseException:
        if not interrupts.was_pressed():
            raise
    if interrupts.was_pressed():
        interrupts.exit_interrupted()
    os._exit(status)


def _run() -> int:
    from nbdask.cli.main import main

    # Dask already uses every core. Threads of the numerical libraries would compete with its threads.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # xarray imports any module named pint, expecting the units package. A pulsar astronomer is more likely to
    # have the PINT timing package, which is slow to import.
    sys.modules.setdefault("pint", None)  # type: ignore[arg-type]
    # Imports create about a million objects and no garbage. Frequent collections would only waste time.
    gc.set_threshold(500_000)
    _keep_freed_memory()
    try:
        status = main()
        sys.stdout.flush()
    except BrokenPipeError:
        status = 1
    return status


def _keep_freed_memory() -> None:
    """Make glibc reuse freed memory instead of returning it to the operating system.

    Tasks allocate and free the same few large arrays, and the system would fill each with zeros again.
    """
    import ctypes

    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_MMAP_THRESHOLD, 2**25)
        tune(_M_TRIM_THRESHOLD, 2**28)


if __name__ == "__main__":
    program()
