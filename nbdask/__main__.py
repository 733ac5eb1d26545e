"""The ``nbdask`` program, and ``python -m nbdask``."""

import gc
import os
import signal
import sys
from typing import NoReturn

from threadpoolctl import threadpool_limits

from nbdask.cli.main import main


def program() -> NoReturn:
    # The imported modules last as long as the program, so the garbage collector need never visit them.
    gc.freeze()
    # A batch system ends a job with SIGTERM. Like Ctrl-C, it should close the cluster and release the lock.
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # Dask already uses every core. Threads of the numerical libraries would compete with its threads.
        with threadpool_limits(1):
            status = main()
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader of the output has gone. Python would fail again when it flushes the rest at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except KeyboardInterrupt:
        # A progress bar may be unfinished, so the message starts a new line.
        name = " ".join(["nbdask", *sys.argv[1:2]])
        print(f"\n{name}: interrupted. Finished work is kept.", file=sys.stderr, flush=True)
        # The cluster is closed, and every file is written atomically. A normal exit would wait for the
        # threads that are still in a task or a download, which may take minutes.
        os._exit(1)
    sys.exit(status)


if __name__ == "__main__":
    program()
