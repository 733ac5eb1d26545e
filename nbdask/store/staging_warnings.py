"""``staging-warnings.json``: the warnings of reading the data, which a resumed run does not read again."""

import contextlib
import json
import warnings
from collections.abc import Iterator

from nbdask.errors import InputError, InputWarning
from nbdask.store.folder import STAGING_WARNINGS, ResultsFolder
from nbdask.version import refuse_newer
from nbdask.warning_log import logging_warnings

FORMAT, FORMAT_VERSION = "nbdask warnings", 1


@contextlib.contextmanager
def remembering_warnings(folder: ResultsFolder) -> Iterator[None]:
    """Repeat the warnings that earlier runs stored in ``folder``, and store those of this block with them."""
    earlier = _read(folder) if folder.exists(STAGING_WARNINGS) else []
    with logging_warnings() as log:
        for message in earlier:
            warnings.warn(message, InputWarning, stacklevel=3)
        try:
            yield
        finally:
            if list(log) != earlier:
                content = {"format": FORMAT, "format_version": FORMAT_VERSION, "warnings": list(log)}
                folder.write(STAGING_WARNINGS, json.dumps(content, indent=2).encode() + b"\n")


def _read(folder: ResultsFolder) -> list[str]:
    try:
        content = json.loads(folder.read(STAGING_WARNINGS))
        version, messages = content["format_version"], [str(each) for each in content["warnings"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / STAGING_WARNINGS} is damaged ({error}). Remove it, or search again with --overwrite."
        ) from error
    refuse_newer(folder / STAGING_WARNINGS, version, FORMAT_VERSION)
    return messages
