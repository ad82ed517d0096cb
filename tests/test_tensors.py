"""Stored arrays are refused if their bytes, their types or their shapes have changed."""

import numpy as np
import pytest

from latentno.io.runs.tensors import read_tensors, write_tensors


@pytest.mark.parametrize(
    ("old", "new"), [(b"F32", b"I32"), (b"F32", b"U32"), (b"[2,3]", b"[3,2]"), (b"\x80?", b"\x81?")]
)
def test_an_altered_file_is_refused(tmp_path, old, new):
    path, weights = tmp_path / "a.safetensors", np.arange(6, dtype="f4").reshape(2, 3)
    write_tensors(path, {"w": weights}, {"step": 3})
    arrays, notes = read_tensors(path)
    assert notes == {"step": 3} and np.array_equal(arrays["w"], weights)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match="altered"):
        read_tensors(path)
