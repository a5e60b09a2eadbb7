"""The arguments `out=` and `overwrite=` of a long call, checked and joined into one value."""

import os
from dataclasses import dataclass
from pathlib import Path

from .._checks import flag
from .result_files import as_path


@dataclass(frozen=True)
class OutFile(os.PathLike[str]):
    """The file in which a call keeps its result. It can be passed on wherever a path can.

    Attributes:
        path: Its path.
        overwrite: Whether the call replaces what is there, and does not read or refuse it.
    """

    path: Path
    overwrite: bool = False

    def __fspath__(self) -> str:
        return str(self.path)

    @staticmethod
    def of(out: object) -> "OutFile":
        """Check a path, unless it is an `OutFile` already."""
        return out if isinstance(out, OutFile) else OutFile(as_path("out", out))


def out_file(out: object, overwrite: object) -> OutFile | None:
    """Check the user's `out=` and `overwrite=`. Return None if nothing is to be stored."""
    if flag("overwrite", overwrite):
        if out is None:
            raise ValueError("overwrite applies to the file out. Give out, or leave out overwrite.")
        return OutFile(as_path("out", out), overwrite=True)
    return None if out is None else OutFile.of(out)
