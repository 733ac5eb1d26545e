import errno
import os

import numpy as np
import pytest

from nbdask.arrays import PAGE, aligned_floats
from nbdask.io import disk


@pytest.mark.parametrize("system", ["takes all", "takes a part", "refuses"])
def test_a_large_piece_is_written_whole_whatever_comes_of_the_uncached_write(tmp_path, monkeypatch, system):
    values, write = aligned_floats((1_100_001,), PAGE), os.write
    values[:] = np.arange(len(values))

    def uncached(descriptor, content):
        if system == "refuses":
            raise OSError(errno.EINVAL, "not on this file system")
        return write(descriptor, content[: 3 * PAGE] if system == "takes a part" else content)

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", uncached)
        disk.replace(str(tmp_path / "a/b"), (values.data.cast("B"), b"end"))
    assert (tmp_path / "a/b").read_bytes() == values.tobytes() + b"end"
    assert dict(disk.sizes(str(tmp_path))) == {"a/b": values.nbytes + 3}
