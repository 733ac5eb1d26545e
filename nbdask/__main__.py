"""The ``nbdask`` program, and ``python -m nbdask``: what may be done to a process only by its owner."""

import atexit
import ctypes
import gc
import os
import sys
from typing import NoReturn

from nbdask.cli.main import main

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def program() -> NoReturn:
    # Dask spreads the work over the cores; libraries that did so too would fight it.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # xarray imports any module named pint, for its units. In this field that is the slow PINT timing package.
    sys.modules.setdefault("pint", None)  # type: ignore[arg-type]
    # Imports make a million objects and no garbage, and collecting often would walk them again and again.
    gc.set_threshold(500_000)
    _keep_freed_memory()
    try:
        status = main()
        sys.stdout.flush()
    except BrokenPipeError:
        status = 1
    # Every file and cluster is closed by now. Taking the modules apart would add half a second.
    atexit._run_exitfuncs()
    sys.stderr.flush()
    os._exit(status)


def _keep_freed_memory() -> None:
    """Tasks take and free the same few large arrays, and glibc would have the kernel clear them each time."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_MMAP_THRESHOLD, 2**25)
        tune(_M_TRIM_THRESHOLD, 2**28)


if __name__ == "__main__":
    program()
