"""Ctrl-C ends the program with one line, whatever it was doing.

Python raises `KeyboardInterrupt` wherever the main thread happens to be. An import may turn it into an
`ImportError`, a destructor may print and drop it, and other threads may log their own failures after it.
"""

import contextlib
import os
import signal
import sys
from typing import Any, NoReturn

_pressed = False


def handle_ctrl_c() -> None:
    """The first Ctrl-C unwinds the program, and a second ends it at once. An ignored one stays ignored."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _on_signal)
        sys.unraisablehook = _on_unraisable


def message(command: str) -> str:
    """The line to print. It starts a new one, because a progress bar may be unfinished."""
    return f"\nnbdask{f' {command}' if command.isalpha() else ''}: interrupted. Finished work is kept.\n"


def was_pressed() -> bool:
    return _pressed


def exit_interrupted() -> NoReturn:
    """Every file is written atomically, so the program may end at any point."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        os.write(2, message("".join(sys.argv[1:2])).encode())
    os._exit(1)


def _on_signal(*_: Any) -> None:
    global _pressed
    if _pressed:
        exit_interrupted()
    _pressed = True
    # What is printed while the program unwinds, by any thread, is only a consequence of the interruption.
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if disable_logging := getattr(sys.modules.get("logging"), "disable", None):
        disable_logging()
    raise KeyboardInterrupt


def _on_unraisable(unraisable: Any) -> None:
    if not _pressed:
        sys.__unraisablehook__(unraisable)
    elif unraisable.exc_type is KeyboardInterrupt:
        exit_interrupted()
