"""What Zhao and Song print and require, beside what we compute.

The strings of digits are the paper's own, whether they are right or not.
"""

from collections.abc import Iterator
from dataclasses import replace

from ..._text import format_values
from ..comparison import ALL_PERSIST, compare_fates, compare_numbers, compare_statement
from ..paper import Claim, Row, condition_row
from .model import ZhaoSong
from .presets import presets
from .theorems import zhao_song_theorems


def _example(noisy_figure: int, printed_equilibrium: str) -> Iterator[Claim]:
    """Check an example, which has one figure without noise and the next with it."""
    preset = presets()[f"zhao-song/fig{noisy_figure}"]
    theorem = zhao_song_theorems(preset.model)
    yield compare_numbers(
        f"Figure {noisy_figure - 1}: equilibrium", printed_equilibrium, theorem.equilibrium
    )
    published = format_values(theorem.published_margins)
    corrected = format_values(theorem.corrected_margins)
    yield compare_statement(
        f"Figure {noisy_figure}: Theorem 2's conditions",
        printed="hold",
        computed=f"margins {published}; corrected {corrected}",
        is_true=theorem.published_stable,
    )
    yield compare_fates(f"Figure {noisy_figure}", "all persist", preset, ALL_PERSIST)


def _counter_example() -> Claim:
    """Check a model that meets the published conditions, but on most paths loses its prey."""
    first_figure = presets()["zhao-song/fig1"]
    model = first_figure.model.replace(q=0.1, sigma=(0.4, 0.1, 0.1))
    preset = replace(first_figure, model=model, u0=(1, 10, 12))
    margins = format_values(zhao_song_theorems(model).published_margins)
    what = f"Theorem 2 at q = 0.1, σ = (0.4, 0.1, 0.1), u0 = (1, 10, 12), with margins {margins}"
    return compare_fates(what, "all persist", preset, ALL_PERSIST)


def claims() -> Iterator[Claim]:
    """Compute each number and outcome that the paper prints, for `jaxpp reproduce`."""
    yield from _example(noisy_figure=2, printed_equilibrium="12.37, 13.1, 10.6")
    yield from _example(noisy_figure=4, printed_equilibrium="3.066, 1.157, 1.1")
    yield _counter_example()


def conditions(model: ZhaoSong) -> Iterator[Row]:
    """Say whether this model meets the conditions of Theorem 2, for `jaxpp analyze`."""
    theorem = zhao_song_theorems(model)
    remark = "" if theorem.has_equilibrium else "none"
    yield "condition", "positive equilibrium", format_values(theorem.equilibrium), remark
    yield condition_row(
        "Theorem 2 as published: margins > 0",
        theorem.published_margins,
        theorem.published_stable,
        then="claimed stable",
    )
    yield condition_row(
        "Theorem 2 corrected: margins > 0",
        theorem.corrected_margins,
        theorem.corrected_stable,
        then="stable",
    )
