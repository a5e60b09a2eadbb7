"""The parts of a page that needs no network and runs no script. All text is escaped here."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING
from xml.etree import ElementTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 17px/1.5 Georgia, serif; color: #1a1a1a; max-width: 54em; margin: 2em auto;
       padding: 0 1em; overflow-wrap: break-word }
h1, h2, table, .files { font-family: system-ui, sans-serif }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; font-size: 15px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 0.3em 1.4em 0.3em 0 }
td:not(:last-child) { white-space: nowrap }
th { border-bottom: 1px solid #888 }
figure { margin: 1.2em 0 }
img { max-width: 100% }
figcaption, .files { font-size: 15px; color: #444 }
.wide, pre { overflow-x: auto }
math { font-size: 1.1em; margin: 0.5em 0 }
"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def verbatim(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def _links(names: Iterable[str]) -> str:
    return " ".join(f'<a href="{escape(name)}">{escape(name)}</a>' for name in names)


def formula(latex: str) -> str:
    """As MathML, which browsers typeset by themselves."""
    from latex2mathml.converter import convert

    # Parsed and written again, so that nothing but well-formed elements can come through.
    tree = ElementTree.fromstring(convert(latex, xmlns="", display="block"))
    return f'<div class="wide">{ElementTree.tostring(tree, encoding="unicode")}</div>'


def table(rows: Sequence[Sequence[str]], file: str) -> str:
    """The first row is the header, and `file` holds the same with all its digits."""
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * len(rows)], rows, strict=False)
    )
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="wide"><table>{body}</table></div><p class="files">{_links([file])}</p>'


def picture(figure: "Figure", caption: str, files: Sequence[str]) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    image = f'<img alt="{escape(caption)}" width="{figure.get_figwidth() * 96:.0f}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape(caption)} {_links(files)}</figcaption></figure>"


def document(title: str, parts: Iterable[str]) -> bytes:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'.encode()
    )
