"""A command's output folder, in which nothing is replaced unless the user says so."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .._checks import choice
from .._running.files import encode, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset


class Output:
    def __init__(
        self, folder: Path, names: Iterable[str], overwrite: bool, pictures: str = "png"
    ) -> None:
        """Refuses at once, before any work, if one of the files is there.

        A name that ends in .png gets the format of `pictures` instead.
        """
        self.folder, self.written = folder, list[str]()
        self.pictures = choice("--format", pictures.lower(), ("png", "pdf", "svg"))
        names = map(self.named, names)
        if folder.exists() and not folder.is_dir():
            raise FileExistsError(f"--out {folder} is a file. Give a folder.")
        if not overwrite and (taken := [name for name in names if (folder / name).exists()]):
            raise FileExistsError(
                f"{folder / taken[0]} exists and was kept. Choose another --out or add --overwrite."
            )
        folder.mkdir(parents=True, exist_ok=True)

    def named(self, name: str) -> str:
        return name[:-3] + self.pictures if name.endswith(".png") else name

    def write(self, name: str, data: bytes | memoryview) -> None:
        write_atomically(self.folder / name, data)
        self.written.append(name)

    def dataset(self, name: str, result: "Dataset") -> None:
        self.write(name, encode(result))

    @contextmanager
    def figure(self, name: str, size: tuple[float, float], title: str = "") -> Iterator["Figure"]:
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
        yield figure
        if title:
            figure.suptitle(title, parse_math=False)
        with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            figure.savefig(buffer, format=self.pictures, dpi=110 if self.pictures == "png" else 300)
        self.write(self.named(name), buffer.getbuffer())

    def report(self) -> str:
        return f"Wrote to {self.folder}: {', '.join(self.written)}"
