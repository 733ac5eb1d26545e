"""The names of open data: ``gwosc:RUN``, or ``H1:gwosc:RUN`` for one detector."""

import os

from nbdask.io.files import split_detector, split_prefix

_SCHEME = "gwosc:"


def is_open_data(given: object) -> bool:
    """Whether this names a run. The name of a file that exists never does."""
    return (
        isinstance(given, str)
        and split_prefix(given)[1].lower().startswith(_SCHEME)
        and not os.path.exists(given)
    )


def split_name(given: str) -> tuple[str | None, str]:
    """The detector, or None for all of them, and the name of the run."""
    detector, rest = split_detector(given)
    return detector, rest[len(_SCHEME) :].strip(" /")
