"""A command's output, which reaches its folder all at once or not at all.

    with open_output(folder, files, overwrite, "png") as output:
        output.write("table.csv", data)
        output.publish()

`open_output` first checks that the files can be written, so that no long run ends in a refusal. The
files then stay in memory until `publish`, so an error or Ctrl-C leaves earlier results untouched.
"""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import Timeout

from .._checks import choice
from .._io.atomic_write import explaining_failure, require_writable
from .._io.result_files import encode
from . import staging
from .memory import require_address_space

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

PICTURE_FORMATS = ("png", "pdf", "svg")
_SIGNATURE = "Drawn by jaxpp"  # in each picture's metadata, with the name of the command
_SCREEN_DPI = 110
_PRINT_DPI = 300  # for the parts of a PDF or an SVG that are drawn as pixels

# The first release of jaxpp did not sign its pictures. We know them by these patterns of bytes,
# which show where our settings depart from Matplotlib's defaults.
_UNSIGNED_MARKS = {
    ".png": rb"pHYs\x00\x00\x10\xeb",  # a resolution of 110 dpi, which is 0x10eb pixels a metre
    ".pdf": rb"/CIDFontType2",  # TrueType fonts
    # One of the widths of our figures, and a title above the whole figure.
    ".svg": rb'(?s)width="(338.4|648|676.8|792|864|1008|1015.2|1152)pt".*\n  <g id="text_',
}


@dataclass(frozen=True)
class OutputFiles:
    """All the files that a command may write.

    Attributes:
        command: The command's name, with which its pictures are signed.
        always: The files that every run writes, other than pictures. Two commands with the same
            first file cannot run in one folder at once.
        pictures: The names of its pictures, without a suffix.
        optional_tables: The header line of each table that only some runs write, by its name.
        formats: Those that its pictures can have.
    """

    command: str
    always: Sequence[str]
    pictures: Sequence[str]
    optional_tables: Mapping[str, str] = field(default_factory=dict)
    formats: Sequence[str] = PICTURE_FORMATS

    @property
    def signature(self) -> str:
        return f"{_SIGNATURE} {self.command}"

    def names(self, picture_format: str) -> list[str]:
        """List the files that a run may write, if its pictures have this format."""
        pictures = [f"{stem}.{picture_format}" for stem in self.pictures]
        return [*self.always, *self.optional_tables, *pictures]

    def left_by_earlier_run(self, folder: Path) -> list[str]:
        """List the pictures and optional tables in `folder` that this command wrote.

        A name is no proof, since study.pdf may be the user's paper on study.toml. So the contents
        decide, and a file that is in doubt counts as the user's.
        """
        has_earlier_run = any((folder / name).is_file() for name in self.always)
        picture_names = [f"{stem}.{suffix}" for stem in self.pictures for suffix in self.formats]
        pictures = {name: _contents(folder / name) for name in picture_names}
        ours = [name for name, data in pictures.items() if self.signature.encode() in data]
        # A signature is proof. Weaker signs count only beside the other files of an earlier run.
        if not has_earlier_run:
            return ours
        if not ours:
            ours = [name for name, data in pictures.items() if _is_ours_but_unsigned(name, data)]
        for name, header in self.optional_tables.items():
            if _contents(folder / name).startswith(f"{header}\n".encode()):
                ours.append(name)
        return ours


def _contents(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:  # What is missing, or cannot be read, is not ours to remove.
        return b""


def _is_ours_but_unsigned(name: str, data: bytes) -> bool:
    """Whether a picture looks like one that the first release drew."""
    if _SIGNATURE.encode() in data or b"Matplotlib" not in data:
        return False
    return re.search(_UNSIGNED_MARKS[Path(name).suffix], data) is not None


def checked_format(picture_format: str) -> str:
    return choice("--format", picture_format.lower(), PICTURE_FORMATS)


class Output:
    """Collects a command's files in memory, until `publish` puts them in their folder."""

    def __init__(
        self, folder: Path, files: OutputFiles, overwrite: bool, picture_format: str
    ) -> None:
        self.folder = folder
        self.files = files
        self.overwrite = overwrite
        self.picture_format = picture_format
        self.contents: dict[str, bytes] = {}
        self.removed: list[str] = []

    def picture_name(self, stem: str) -> str:
        return f"{stem}.{self.picture_format}"

    def write(self, name: str, data: bytes) -> None:
        assert name in self.files.names(self.picture_format), f"{name} was not declared."
        self.contents[name] = data

    def dataset(self, name: str, result: "Dataset") -> None:
        self.write(name, encode(result, self.folder / name))

    @contextmanager
    def figure(self, stem: str, size: tuple[float, float], title: str = "") -> Iterator["Figure"]:
        """Yield an empty figure of this size in inches, and add it to the output once drawn."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        yield figure
        if title:
            figure.suptitle(title, parse_math=False)

        buffer = io.BytesIO()
        with rc_context({"pdf.fonttype": 42}):  # TrueType, since journals refuse Type 3 fonts
            figure.savefig(
                buffer,
                format=self.picture_format,
                dpi=_SCREEN_DPI if self.picture_format == "png" else _PRINT_DPI,
                metadata={"Creator": self.files.signature},
            )
        self.write(self.picture_name(stem), buffer.getvalue())

    def refuse_existing(self, names: Iterable[str]) -> None:
        """Raise FileExistsError if writing these files would replace what must be kept."""
        for path in (self.folder / name for name in names):
            if path.is_dir():
                raise FileExistsError(f"{path} is a folder, and was kept. Choose another --out.")
            if os.path.lexists(path) and not self.overwrite:
                raise FileExistsError(
                    f"{path} exists and was kept. Choose another --out or add --overwrite."
                )

    def publish(self) -> None:
        """Put all the files in the folder, in the place of the earlier results, or else none."""
        with explaining_failure(self.folder), staging.exclusive_access(self.folder):
            # Another program may have taken one of these names during the work.
            self.refuse_existing(self.contents)
            earlier = self.files.left_by_earlier_run(self.folder) if self.overwrite else []
            self.removed = [name for name in earlier if name not in self.contents]
            staging.replace_together(self.folder, self.contents, self.removed)

    def summary(self) -> str:
        """Tell the user which files were written, and which were removed."""
        written = f"Wrote to {self.folder}: {', '.join(self.contents)}"
        if not self.removed:
            return written
        return f"{written}\nRemoved, as part of the earlier results: {', '.join(self.removed)}"


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def open_output(
    folder: Path,
    files: OutputFiles,
    overwrite: bool,
    picture_format: str,
    planned: Sequence[str] | None = None,
) -> Iterator[Output]:
    """Reserve a command's files in their folder while it works.

    Whatever would stop them from being written is refused at once, before any work.

    Args:
        folder: The value of --out. It is made if need be.
        files: All that the command may write.
        overwrite: Whether to replace earlier results, and remove those that no new file replaces.
        picture_format: The value of --format.
        planned: The files that this run may write, if they are known to be fewer than `files`.
    """
    output = Output(folder, files, overwrite, checked_format(picture_format))
    names = files.names(output.picture_format) if planned is None else planned
    require_address_space(f"Computing the results for {folder}")
    main_file = files.always[0]  # A lock on its name keeps a second such command out.
    with ExitStack() as reservation:
        with explaining_failure(folder):
            if folder.is_file():
                raise FileExistsError(f"--out {folder} is a file. Give a folder.")
            if not folder.exists():
                reservation.callback(_remove_if_empty, folder)  # in case the command fails
            require_writable(folder)
            try:
                reservation.enter_context(staging.locked(folder / f".{main_file}.lock", wait=False))
            except Timeout:
                raise FileExistsError(
                    f"Another command is writing {folder / main_file}. Wait for it, or choose "
                    "another --out."
                ) from None
            with staging.exclusive_access(folder):
                output.refuse_existing(names)
        yield output
