"""What the folder of a paper provides, for `preset`, `jaxpp analyze` and `jaxpp reproduce`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from jax.typing import ArrayLike

from .._model.model import Model
from .._model.published import Published
from .._studies.solution import Solution
from .._text import Summary, format_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Preset(Summary):
    """The model of a paper's figure, with the settings to simulate it.

    Attributes:
        name: The name that `preset` takes, such as "wu-yuan/fig3".
        model: The model, with the figure's parameters and noise.
        u0: The density of each state at time 0.
        t1: The time at which the figure ends, in the model's unit of time.
        dt: A time step that suits the model, in the same unit.
        note: Which of these numbers are ours, because the paper does not give them.
    """

    name: str
    model: Model
    u0: tuple[float, ...]
    t1: float
    dt: float
    note: str

    def _summary(self) -> str:
        run = f"u0={self.u0}  t1={self.t1:g}  dt={self.dt:g}"
        return f"Preset {self.name}\n{self.model!r}\n  {run}\n  {self.note}"


class Claim(NamedTuple):
    """What a paper prints, beside what we compute: a row in the report of `jaxpp reproduce`."""

    what: str
    printed: str
    computed: str
    agrees: str = ""  # "yes", "nearly" or "no"; or a remark if there is nothing to compare


Row = tuple[str, str, str, str]
"""A row in the table of `jaxpp analyze`: its kind, the quantity, its value and a remark."""


def condition_row(inequality: str, value: ArrayLike | Sequence, holds: ArrayLike, then: str) -> Row:
    """Report whether the condition of a theorem holds.

    Args:
        inequality: The condition, such as "R0 > 1".
        value: Its left side, which may be several numbers.
        holds: Whether it is met.
        then: What follows if it is.
    """
    remark = f"holds: {then}" if holds else "does not hold"
    return "condition", inequality, format_values(value), remark


def _nothing_measured(model: Model, solution: Solution, kappa: float | None) -> Iterable[Row]:
    return ()


def _no_panels(preset: Preset, solution: Solution, axes: Sequence["Axes"]) -> bool:
    return False


@dataclass(frozen=True)
class Paper:
    """One paper, as the catalogue and the commands know it.

    Attributes:
        name: The first part of its presets' names, such as "wu-yuan".
        authors: Their surnames, for headings.
        model: The class of its model.
        presets: Returns its presets, under every name that `preset` takes.
        claims: Computes each number and outcome that the paper prints, and compares the two.
        conditions: Takes a model of that class, and says which of the theorems' conditions hold.
        measured: Takes such a model, a simulation of it and the user's κ or None. It sets the
            simulated averages beside the theorems' bounds.
        panels: Takes a preset, a simulation of it and one axes for each state. It may draw the
            lower row of that figure, and returns whether it did. If not, the usual row is drawn.
        log_scales: Whether the paths with noise ("noisy") and the one without ("quiet") are drawn
            on a logarithmic scale. By default, only noisy paths that die out are.
    """

    name: str
    authors: str
    model: type[Published]
    presets: Callable[[], Mapping[str, Preset]]
    claims: Callable[[], Iterable[Claim]]
    conditions: Callable[[Any], Iterable[Row]]
    measured: Callable[[Any, Solution, float | None], Iterable[Row]] = _nothing_measured
    panels: Callable[[Preset, Solution, Sequence["Axes"]], bool] = _no_panels
    log_scales: Mapping[str, bool] = field(default_factory=dict)
