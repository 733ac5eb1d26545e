"""The error and the warning for problems in a user's input."""

from importlib import import_module
from types import ModuleType

from nbdask.warning_log import record


class InputError(ValueError):
    """A file, option or argument that nbdask cannot use. It is a `ValueError`.

    Parameters
    ----------
    message : str
        What is wrong, in which file and line, and how to correct it.
    """


class InputWarning(UserWarning):
    """Input that nbdask could use only under an assumption. It is a `UserWarning`.

    Parameters
    ----------
    message : str
        What was assumed or ignored, and in which file.
    """

    def __init__(self, *message: object) -> None:
        super().__init__(*message)
        record(str(self))


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the extra '{extra}' ({error}). "
            f'Install it from the nbdask checkout with: pip install ".[{extra}]"'
        ) from error
