"""The journal gives back exactly what it was given, or else has it computed again."""

import errno
import zipfile

import numpy as np
import pytest

from jaxpp._execution.moments import Moments
from jaxpp._execution.replay import replayable, replaying_from
from jaxpp._io import array_trees, journal
from jaxpp._io.journal import Journal

RESULT = {
    "moments": Moments.of(np.arange(6.0).reshape(2, 3)),
    "others": [np.float32(0.1), None, (np.array([[True], [False]]), np.empty((0, 3), np.int8))],
    "strided": np.array([[np.nan, 1], [-np.inf, 2]], np.float32).T,
}


def recalled(folder, key="key", manifest="a study"):
    """Return what a new process finds under the key, or None if it would have to compute."""
    reader = Journal(folder, manifest)
    try:
        return reader.recall_or_compute(key, lambda: None)
    finally:
        reader.close()


@pytest.fixture
def file(tmp_path):
    writer = Journal(tmp_path, "a study")
    writer.recall_or_compute("key", lambda: RESULT)
    writer.write_gathered()
    (path,) = tmp_path.iterdir()
    return path


def test_a_result_comes_back_with_its_classes_and_dtypes(file):
    assert repr(recalled(file.parent)) == repr(RESULT)
    assert recalled(file.parent, key="another") is None


def test_a_damaged_result_is_missing_or_intact(file):
    original = file.read_bytes()
    missing = 0
    for position in range(0, len(original), 7):
        flipped = bytearray(original)
        flipped[position] ^= 0x10
        for damaged in (flipped, original[:position]):
            file.write_bytes(damaged)
            result = recalled(file.parent)
            assert result is None or repr(result) == repr(RESULT)
            missing += result is None
    assert missing > 0


def test_another_study_or_release_removes_the_file_unread(file, monkeypatch):
    original = file.read_bytes()
    assert recalled(file.parent, manifest="another study") is None
    assert not file.exists()

    file.write_bytes(original)
    monkeypatch.setattr(journal, "_code_digest", lambda: "another release")
    assert recalled(file.parent) is None


@pytest.mark.parametrize(
    ("module", "name"), [("collections", "OrderedDict"), ("jaxpp._io.journal", "Journal")]
)
def test_only_our_own_named_tuples_are_built(module, name):
    line = f'{{"type": "named tuple", "module": "{module}", "class": "{name}", "items": {{}}}}\n'
    with pytest.raises(ValueError, match="not one of jaxpp's named tuples"):
        array_trees.from_bytes(line.encode())


def test_the_limit_on_size_holds_over_several_calls(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(journal, "_MOST_BYTES", 30_000)
    for call in range(2):
        writer = Journal(tmp_path, "a study")
        for number in range(10):
            writer.recall_or_compute(f"{call}-{number}", lambda: np.zeros(1000))
        writer.write_gathered()

    (file,) = tmp_path.iterdir()
    with zipfile.ZipFile(file) as archive:
        assert archive.namelist() == ["0-0", "0-1", "0-2"]
    assert "reached its limit" in capsys.readouterr().err


def test_a_failed_write_does_not_end_the_study(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(journal, "write_atomically", fail)
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_WRITES", 0)
    writer = Journal(tmp_path, "a study")
    assert [writer.recall_or_compute(key, lambda: 1.5) for key in "ab"] == [1.5, 1.5]
    assert capsys.readouterr().err.count("Disk quota exceeded") == 1


def test_work_is_known_by_its_numbers_and_by_its_turn(tmp_path):
    def study(functions, context):
        store = Journal(tmp_path, "a study")
        with replaying_from(store):
            results = [replayable(function, context)(np.float64(4)) for function in functions]
        store.write_gathered()
        store.close()
        return results

    assert study([np.sqrt, np.square], {"r": 1.0}) == [2, 16]
    assert study([pytest.fail, pytest.fail, np.negative], {"r": 1.0}) == [2, 16, -4]
    assert study([np.negative], {"r": 2.0}) == [-4]
