"""The release's version, and the refusal of what a later release stored."""

from nbdask.errors import InputError

__version__ = "1.2.0"


def refuse_newer(url: str, version: object, newest: int) -> None:
    if not isinstance(version, int) or version > newest:
        raise InputError(
            f"{url}: this has format version {str(version)[:20]}, and nbdask {__version__} reads up to "
            f"{newest}. Upgrade nbdask to open it."
        )
