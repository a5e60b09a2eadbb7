"""Draw the manual's pictures from its own examples: `make pictures`.

A page shows a picture by a link to `pictures/NAME.png`. We run the page's Python examples from the
top, and at each such link save the figure that was drawn last. Name pages to redraw only those.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent
# This is sharp enough for a screen, and keeps each file to some tens of kilobytes.
DOTS_PER_INCH = 130

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"^!\[.*\]\((pictures/.*\.png)\)$", re.MULTILINE)


def draw_pictures(page: Path) -> None:
    """Run a page's examples as far as its last picture, and save each picture."""
    text = page.read_text(encoding="utf-8")
    variables: dict[str, Any] = {}
    position = 0
    for link in PICTURE.finditer(text):
        for example in EXAMPLE.findall(text, position, link.start()):
            exec(compile(example, page.name, "exec"), variables)
        position = link.end()

        picture = DOCS / link[1]
        if not pyplot.get_fignums():
            raise ValueError(f"No example in {page.name} draws a figure for {picture.name}.")
        picture.parent.mkdir(exist_ok=True)
        pyplot.savefig(picture, dpi=DOTS_PER_INCH, bbox_inches="tight")
        pyplot.close("all")
        print(f"drew {picture.name}")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    pages = [Path(name).resolve() for name in sys.argv[1:]] or sorted(DOCS.glob("*.md"))
    # Some examples write files, which should not land in the repository.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages:
            draw_pictures(page)
