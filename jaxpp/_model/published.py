"""What the general code may ask of a published model. It knows none by name."""

from collections.abc import Mapping
from functools import cache, singledispatch
from typing import Any, ClassVar

from .._checks import real_array
from .._tracing.rates import Rates, RateSource
from .model import Model
from .structure import ModelStructure

PUBLISHED: dict[str, type["Published"]] = {}
"""By the name under which files store them."""


class NotCoveredError(ValueError):
    """A theorem was asked about a model outside its hypotheses."""


@cache
def _traced_once(functions: Any, species: Any, shapes: Any) -> Rates:
    return Rates(RateSource(dict(functions), species, dict(shapes), positive=True))


def trace_once(source: RateSource) -> Rates:
    """A published model's functions read nothing that could change."""
    if source.delays:
        raise ValueError("delays need rates that read the past. Write the model as a jaxpp.Model.")
    return _traced_once(tuple(source.functions.items()), source.species, (*source.shapes.items(),))


class Published(Model):
    """A `Model` whose parameters are all rates >= 0, and may be arrays for the closed forms."""

    _stages: ClassVar[tuple[tuple[str, tuple[str, ...]], ...]]
    _dependants: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Species that cannot persist without the one that is named first."""
    _why_undefined: ClassVar[str] = ""
    """Why its derived parameters may not exist."""

    def _assemble(
        self, params: Mapping[str, Any], options: Mapping[str, Any], **functions: Any
    ) -> None:
        structure = ModelStructure(self._stages, (), nonnegative=True)
        functions = {"noise": None, "derived": None, **functions}
        self._build(
            structure, dict.fromkeys(params, real_array("", 0)), options, functions, trace_once
        )
        self._values = self.replace(**params)._values

    def _readable(self, structure: ModelStructure) -> list[str]:
        return [name for name, x in structure.table.items() if x.variance]

    def _arguments(self) -> dict[str, Any]:
        """Constructor arguments that are neither parameters nor options."""
        return {}

    def _departures(self) -> list[str]:
        """How its rates differ from its paper's, in words."""
        return []


@singledispatch
def bounds_of(model: Model, kappa: Any) -> Any:
    """`lower` and `upper` bounds on its time averages; with κ, the published ones.

    A paper's theorems register theirs, here and in `claimed_regions`.
    """
    raise NotCoveredError(
        f"No bounds, and so no kappa, are known for {type(model).__name__}. "
        "Use invasion_rate or verdict, which work for any model."
    )


@singledispatch
def claimed_regions(model: Model, kappa: Any) -> dict[str, Any]:
    """Where each of its paper's sufficient conditions holds, by what the paper claims there."""
    return {}


def regions_of(model: Model, kappa: Any) -> dict[str, Any]:
    """The same, and empty for a model that its paper does not cover."""
    if kappa is not None:
        bounds_of(model, kappa)
    try:
        return claimed_regions(model, kappa)
    except NotCoveredError:
        return {}
