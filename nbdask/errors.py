"""What nbdask raises and warns when the user has something to mend."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Input that the user must mend. The message names the file, the place and the cure."""


class InputWarning(UserWarning):
    """Input that was usable only under an assumption, which the message states."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the extra '{extra}' ({error}). "
            f'Install it from the nbdask checkout with: pip install ".[{extra}]"'
        ) from error
