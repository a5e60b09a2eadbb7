"""Turn a list of headings, paragraphs, formulas, tables and pictures into one HTML page.

The page holds its pictures, needs no network and runs no script, so it can be sent by mail. Its
template, templates/page.html, lays each block out by its `kind`, and escapes all text.
"""

import base64
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar
from xml.etree import ElementTree

import jinja2

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CSS_PIXELS_PER_INCH = 96
_PICTURE_DPI = 160  # more than that, to stay sharp on a dense screen


@dataclass(frozen=True)
class Heading:
    kind: ClassVar = "heading"
    text: str


@dataclass(frozen=True)
class Paragraph:
    kind: ClassVar = "paragraph"
    text: str


@dataclass(frozen=True)
class Links:
    """A sentence that ends in links to some `files`."""

    kind: ClassVar = "links"
    text: str
    files: Sequence[str]


@dataclass(frozen=True)
class Formula:
    kind: ClassVar = "formula"
    latex: str

    def mathml(self) -> str:
        """Convert the formula to MathML, which browsers typeset by themselves."""
        from latex2mathml.converter import convert

        # This is the only markup that the template does not escape. It is parsed and written again,
        # so that nothing but well-formed elements can come through.
        tree = ElementTree.fromstring(convert(self.latex, xmlns="", display="block"))
        return ElementTree.tostring(tree, encoding="unicode")


@dataclass(frozen=True)
class Table:
    """Rounded numbers, with a link to the `file` that has all their digits."""

    kind: ClassVar = "table"
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    file: str
    note: str = ""


@dataclass(frozen=True)
class Picture:
    """A figure, with links to the `files` that hold it and its data."""

    kind: ClassVar = "picture"
    figure: "Figure"
    caption: str
    files: Sequence[str]

    def width(self) -> int:
        return round(self.figure.get_figwidth() * _CSS_PIXELS_PER_INCH)

    def base64_png(self) -> str:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=_PICTURE_DPI)
        return base64.b64encode(buffer.getvalue()).decode()


Block = Heading | Paragraph | Links | Formula | Table | Picture


def render(title: str, blocks: Iterable[Block]) -> bytes:
    """Return the contents of the page's file."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxpp._cli", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    html = environment.get_template("page.html").render(title=title, blocks=blocks)
    # A file's name, which is in the title, may hold bytes that are no text.
    return html.encode(errors="replace")
