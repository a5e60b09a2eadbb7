"""What Zhao and Song print and draw, beside what is computed."""

from collections.abc import Iterator
from typing import Any

from ..._text import format_values
from ..paper import (
    ALL_PERSIST,
    Claim,
    Row,
    condition,
    fates,
    printed_number,
    statement,
)
from .model import ZhaoSong
from .presets import presets
from .theorems import zhao_song_theorems


def claims() -> Iterator[Claim]:
    for quiet, noisy, printed in ((1, 2, "12.37, 13.1, 10.6"), (3, 4, "3.066, 1.157, 1.1")):
        preset = presets()[f"zhao-song/fig{noisy}"]
        found = zhao_song_theorems(preset.model)
        yield printed_number(f"Figure {quiet}: equilibrium", printed, found.equilibrium)
        margins = f"margins {format_values(found.published_margins)}; corrected {format_values(found.corrected_margins)}"
        yield statement(
            f"Figure {noisy}: Theorem 2's conditions", "hold", margins, found.published_stable
        )
        yield fates(f"Figure {noisy}", "all persist", preset, ALL_PERSIST)
    preset = presets()["zhao-song/fig1"]
    changes: dict[str, Any] = {"q": 0.1, "sigma": (0.4, 0.1, 0.1)}
    margins = format_values(zhao_song_theorems(preset.model.replace(**changes)).published_margins)
    what = f"Theorem 2 at q = 0.1, σ = (0.4, 0.1, 0.1), u0 = (1, 10, 12), with margins {margins}"
    yield fates(what, "all persist", preset, ALL_PERSIST, u0=(1, 10, 12), **changes)


def conditions(model: ZhaoSong) -> Iterator[Row]:
    found = zhao_song_theorems(model)
    remark = "" if found.has_equilibrium else "none"
    yield "condition", "positive equilibrium", format_values(found.equilibrium), remark
    published = found.published_margins, found.published_stable
    yield condition("Theorem 2 as published: margins > 0", *published, "claimed stable")
    corrected = found.corrected_margins, found.corrected_stable
    yield condition("Theorem 2 corrected: margins > 0", *corrected, "stable")
