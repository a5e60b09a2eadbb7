"""The base class of the built-in models, and the questions that their papers can answer.

The studies know no paper by name. A paper's folder subclasses `Published` and registers its
theorems with `bounds_of` and `claimed_regions`, and a study asks through those.
"""

from collections.abc import Mapping
from functools import cache, singledispatch
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._latex import name_in_math
from .._tracing.calling import RateFunction
from .._tracing.rates import Rates, RateSource
from .latex import equations_with_noise
from .model import Blueprint, Model
from .structure import ModelStructure, Species

PUBLISHED: dict[str, type["Published"]] = {}
"""The built-in models, by the name under which result files store them."""


class NotCoveredError(ValueError):
    """A theorem was asked about a model outside its hypotheses."""


class Published(Model):
    """A `Model` from a paper. Its parameters are >= 0, and may be arrays for the closed forms."""

    _stages: ClassVar[Species]
    """Each species, with its states."""
    _dependants: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """For a species, the others that cannot persist without it."""
    _why_undefined: ClassVar[str] = ""
    """A sentence on why its derived parameters may not exist, for the error if they do not."""

    def _assemble(
        self, params: Mapping[str, Any], options: Mapping[str, Any], **functions: Any
    ) -> None:
        """Build the model. A subclass's constructor calls this in place of `Model.__init__`."""
        # `Model` would take an array for one vector parameter, where here it is a grid of values
        # of a scalar. So the model is built with scalars, and then takes its values by `replace`.
        blueprint = Blueprint(
            structure=ModelStructure(self._stages, nonnegative=True),
            params=dict.fromkeys(params, np.float64(0)),
            options=options,
            functions={"noise": None, "derived": None, **functions},
        )
        self._build(blueprint, trace_once)
        self._values = self.replace(**params)._values

    def _readable(self, structure: ModelStructure) -> list[str]:
        # Only the noise intensities, which every model has. The traced rates are then the same
        # whatever the options are, and can be shared.
        return [name for name, parameter in structure.table.items() if parameter.variance]

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments that are neither parameters nor options."""
        return {}

    def _latex_drifts(self) -> list[str]:
        """Return the drift of each state in LaTeX, as the paper prints it."""
        raise NotImplementedError

    def _latex_noise_factors(self) -> list[str]:
        """Return what multiplies each state's σ dB, in LaTeX. In most papers it is the state."""
        return [name_in_math(state) for state in self.states]

    def _latex_equations(self) -> list[str]:
        factors = self._latex_noise_factors()
        return equations_with_noise(self._latex_drifts(), factors, self._structure)

    def _departures(self) -> list[str]:
        """Say in words how the rates differ from those in the paper."""
        return []


def trace_once(source: RateSource) -> Rates:
    """Trace a published model's functions, or return the result of an earlier trace.

    That is safe because, unlike a user's functions, they read no outside value that could change.
    """
    if source.delays:
        raise ValueError("delays need rates that read the past. Write the model as a jaxpp.Model.")
    functions = tuple(source.functions.items())
    shapes = tuple(source.shapes.items())
    return _cached_rates(functions, source.species, shapes)


@cache
def _cached_rates(
    functions: tuple[tuple[str, RateFunction | None], ...],
    species: Species,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
) -> Rates:
    return Rates(RateSource(dict(functions), species, dict(shapes), positive=True))


@singledispatch
def bounds_of(model: Model, kappa: ArrayLike | None) -> Any:
    """Return a paper's `lower` and `upper` bounds on the model's long-run averages.

    Args:
        model: A model whose paper has registered such bounds.
        kappa: The constant κ in the paper's theorems. If given, the bounds are the published ones.
    """
    raise NotCoveredError(
        f"No bounds, and so no kappa, are known for {type(model).__name__}. "
        "Use invasion_rate or verdict, which work for any model."
    )


@singledispatch
def claimed_regions(model: Model, kappa: ArrayLike | None) -> dict[str, Any]:
    """Map each outcome that a paper claims to whether its sufficient condition holds.

    If the model's parameters are arrays, so is each answer.
    """
    return {}


def regions_of(model: Model, kappa: ArrayLike | None) -> dict[str, Any]:
    """As `claimed_regions`, but empty for a model outside the hypotheses of its paper."""
    if kappa is not None:
        bounds_of(model, kappa)  # raises if the model has no use for kappa
    try:
        return claimed_regions(model, kappa)
    except NotCoveredError:
        return {}
