"""Read a user's text or TOML file, whatever its encoding, line ends and compression."""

import codecs
import gzip
import os
import re
import tomllib
import zlib
from typing import Any, BinaryIO

from nbdask.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: A gzip file may unpack to this many times its size, or to this many bytes if that is more. Measured numbers
#: shrink by a factor of 2 to 5. Parsing takes up to 15 times the memory of the text.
MAX_GZIP_RATIO, _ANY_GZIP_BYTES = 30, 16_000_000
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
                raw = _unpack(file, str(path), max_bytes)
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
    text = read_text(path, kind, max_bytes, legacy="utf-8")
    try:
        content = tomllib.loads(text)
        strings = repr(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path}: this is not valid TOML: {error}. Write each line as key = 4 or key = "text", in '
            "straight quotes, and save it as UTF-8."
        ) from error
    if garbled := re.search("[^'\"]{0,30}\ufffd[^'\"]{0,30}", strings):
        raise InputError(f"{path}: {garbled[0]!r} is in an unknown encoding. Save the file as UTF-8.")
    return content


def _unpack(file: BinaryIO, path: str, max_bytes: int) -> bytes:
    """The content of a gzip file, cut one byte past ``max_bytes``."""
    most = max(_ANY_GZIP_BYTES, MAX_GZIP_RATIO * os.fstat(file.fileno()).st_size)
    with gzip.open(file) as unpacked:
        raw = unpacked.read(min(most, max_bytes) + 1)
    if len(raw) > most:
        raise InputError(
            f"{path}: this gzip file unpacks to more than {MAX_GZIP_RATIO} times its size, which is over the "
            "limit. If it is the right file, unpack it with gunzip first."
        )
    return raw


def wide_encoding(raw: bytes) -> str | None:
    """The UTF-16 or UTF-32 encoding of text that starts with these bytes, or None if it has neither."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:512]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _decode(raw: bytes, legacy: str) -> str | None:
    encoding = wide_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII in every legacy code page, so a wrong guess can only touch comments.
        return None if encoding else raw.decode(legacy, errors="replace")
