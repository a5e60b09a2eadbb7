"""A damaged chunk of an unfinished sweep counts as missing, so that it is computed again."""

import numpy as np
from helpers import ROOT

from jaxpp._io.checkpoints import _read_chunk_file

CHUNK = ROOT / "tests/data/format-1/unfinished.nc.parts/chunk-0000000.npz"


def test_a_chunk_with_a_flipped_byte_is_missing_or_intact(tmp_path):
    original = CHUNK.read_bytes()
    intact = _read_chunk_file(CHUNK)
    path = tmp_path / "chunk.npz"
    missing = 0
    for position in range(0, len(original), 13):
        damaged = bytearray(original)
        damaged[position] ^= 0xFF
        path.write_bytes(damaged)
        arrays = _read_chunk_file(path)
        if arrays is None:
            missing += 1
        else:  # The byte lay in a field that nothing reads, such as a date.
            np.testing.assert_equal(arrays, intact)
    assert missing > 0
