"""Run the command in this process, where its compiled programs serve every test."""

import contextlib
import csv
import io

import pytest

from jaxpp._cli.main import main


def jaxpp(*arguments, status=0):
    """Return what the command prints, or its error message if it is expected to fail."""
    printed = io.StringIO()
    errors = io.StringIO()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(errors),
        pytest.raises(SystemExit) as stopped,
    ):
        main([str(argument) for argument in arguments])
    assert stopped.value.code == status, printed.getvalue() + errors.getvalue()
    return errors.getvalue() if status else printed.getvalue()


def csv_rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def names_in(folder):
    """List everything in a folder, hidden entries too."""
    return sorted(path.name for path in folder.iterdir())


def contents_of(folder):
    return {path.name: path.is_dir() or path.read_bytes() for path in folder.iterdir()}
