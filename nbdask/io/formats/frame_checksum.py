"""A frame file's own checks (LIGO-T970130), made before the frame library is trusted with it.

In version 8, the file ends with its length, the offset of its table of contents, and a POSIX ``cksum`` of
all that comes before. Other versions are left to the library.
"""

import os
import struct

import anycrc

from nbdask.errors import InputError
from nbdask.io.files import reading

_HEADER_BYTES = 40
_CRC32 = anycrc.CRC(width=32, poly=0x04C11DB7, init=0, refin=False, refout=False, xorout=0)


def verify_frame_file(path: str, in_full: bool) -> None:
    """Refuse a file that is cut short and, ``in_full``, one that fails its checksum."""
    with reading(path) as file:
        size, header = os.fstat(file.fileno()).st_size, file.read(_HEADER_BYTES)
        if size < 2 * _HEADER_BYTES or header[12:14] not in (b"\x12\x34", b"\x34\x12"):
            raise _damaged(path, "its header is damaged")
        if header[5] != 8:
            return
        end = struct.Struct(">Q16xI" if header[12] == 0x12 else "<Q16xI")
        file.seek(size - end.size)
        length, recorded = end.unpack(file.read(end.size))
        if length not in (0, size):
            raise _damaged(path, "it does not end as it should")
        if in_full and (header[39] or recorded):
            file.seek(0)
            checksum, left = 0, size - 4
            while left and (content := file.read(min(left, 2**22))):
                checksum, left = _CRC32.calc(content, checksum), left - len(content)
            counted = (size - 4).to_bytes(8, "little").rstrip(b"\0")
            if _CRC32.calc(counted, checksum) ^ 0xFFFFFFFF != recorded:
                raise _damaged(path, "it fails its checksum")


def _damaged(path: str, fault: str) -> InputError:
    return InputError(f"{path}: the frame file is cut or corrupt: {fault}. Copy it again.")
