"""Read a user's text or TOML file, whatever its encoding, line ends and compression."""

import codecs
import gzip
import os
import re
import tomllib
import zlib
from typing import Any

from nbdask.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What editors and word processors substitute for plain characters.
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u2212": "-", "\u2013": "-"}


def read_text(path: str | os.PathLike[str], kind: str, max_bytes: int, legacy: str = "cp1252") -> str:
    """The text of a plain or gzip file, however it was encoded, with ``\\n`` line ends.

    ``kind`` names the file in messages ("par file"). ``max_bytes`` limits its unpacked size. ``legacy`` is
    the encoding to assume for a file that is not Unicode.
    """
    try:
        with open(path, "rb") as file:
            if file.peek(2)[:2] == b"\x1f\x8b":
                with gzip.open(file) as unpacked:
                    raw = unpacked.read(max_bytes + 1)
            else:
                raw = file.read(max_bytes + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is cut or corrupt ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind}: {error.strerror}. Check the path.") from error
    if len(raw) > max_bytes:
        raise InputError(f"{path}: over the limit of {max_bytes / 1e6:g} MB for a {kind}. Check the path.")
    text = _decode(raw, legacy)
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not text, or is cut short. Check the path of the {kind}.")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: str, kind: str, max_bytes: int) -> dict[str, Any]:
    """The content of a TOML file. Its strings may be names or paths, so no legacy encoding is guessed."""
    try:
        content = tomllib.loads(read_text(path, kind, max_bytes, legacy="utf-8"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f'{path}: this is not valid TOML: {error}. Write each line as key = 4 or key = "text", in '
            "straight quotes, and save it as UTF-8."
        ) from error
    if garbled := re.search("[^'\"]{0,30}\ufffd[^'\"]{0,30}", repr(content)):
        raise InputError(f"{path}: {garbled[0]!r} is in an unknown encoding. Save the file as UTF-8.")
    return content


def _decode(raw: bytes, legacy: str) -> str | None:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:512]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every legacy code page, so a wrong guess can only touch comments.
        return None if encoding else raw.decode(legacy, errors="replace")
