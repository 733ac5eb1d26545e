"""The command line that is being run, which the report repeats."""

from contextvars import ContextVar

#: Empty unless the ``nbdask`` command is running.
COMMAND: ContextVar[tuple[str, ...]] = ContextVar("command", default=())
