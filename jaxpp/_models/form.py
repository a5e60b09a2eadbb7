"""The static side of a model: all that a compiled program depends on."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import unknown
from .marks import LAWS, JumpSizes

RateFunction = Callable[..., Any]


class Params:
    """The `p` of a rate function: `p.r` or `p["r"]`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(str(unknown("parameter", name, self.__dict__)))

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


def entry_name(name: str, index: tuple[int, ...]) -> str:
    """The name of one entry of a vector or matrix parameter, counted from 1: A1_2."""
    return name + "_".join(str(i + 1) for i in index)


def regime_name(name: str, regime: int) -> str:
    return f"{name}_regime{regime + 1}"


def takes_time(function: RateFunction) -> bool:
    """Whether `function` is f(u, p, t) rather than f(u, p)."""
    arguments = list(inspect.signature(function).parameters.values())
    if len(arguments) < 3 or arguments[2].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return arguments[2].default is inspect.Parameter.empty or arguments[2].name == "t"


@dataclass(frozen=True)
class Form:
    growth: RateFunction
    inflow: RateFunction | None
    noise: RateFunction | None
    derived: Callable[[Params], Mapping[str, Any]] | None
    species: tuple[tuple[str, tuple[str, ...]], ...]
    ecology: tuple[tuple[str, tuple[int, ...]], ...]  # the user's parameters, with their shapes
    nonnegative: bool = False
    jumps: bool = False
    marks: str = "fixed"
    compensated: bool = True
    clocks: str = "shared"
    correlated: bool = False
    regimes: tuple[tuple[str, ...], ...] = ()  # the names that each regime overrides
    first_regime: int = 0
    impulses: int = 0

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(state for _, stages in self.species for state in stages)

    @cached_property
    def members(self) -> dict[str, tuple[int, ...]]:
        """The indices of each species' states."""
        return {name: tuple(map(self.states.index, stages)) for name, stages in self.species}

    @cached_property
    def ecological_names(self) -> tuple[str, ...]:
        return tuple(entry_name(n, i) for n, shape in self.ecology for i in np.ndindex(shape))

    @property
    def law(self) -> type[JumpSizes]:
        return LAWS[self.marks]

    @property
    def seasonal(self) -> bool:
        return any(f is not None and takes_time(f) for f in (self.growth, self.inflow, self.noise))

    def in_regime(self, values: Mapping[str, Any], regime: int) -> dict[str, Any]:
        changed = self.regimes[regime] if self.regimes else ()
        return {**values, **{name: values[regime_name(name, regime)] for name in changed}}

    def params(self, values: Mapping[str, Any]) -> Params:
        arrays = {
            name: jnp.stack([values[entry_name(name, i)] for i in np.ndindex(shape)]).reshape(shape)
            for name, shape in self.ecology
            if shape
        }
        return Params({**values, **arrays})

    def with_derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        extra = self.derived(self.params(values)) if self.derived else {}
        return {**values, **{name: jnp.asarray(v, dtype=float) for name, v in extra.items()}}

    def rate(self, which: str, u: Array, values: Mapping[str, Any], t: Any) -> Array:
        """growth, inflow or noise at one state, as a vector."""
        function = getattr(self, which)
        if function is None:
            return jnp.full(len(self.states), float(which == "noise"))
        p = self.params(values)
        result = function(u, p, t) if takes_time(function) else function(u, p)
        try:
            vector = jnp.atleast_1d(jnp.asarray(result, dtype=float))
            found = f"{len(vector)}" if vector.ndim == 1 else f"shape {vector.shape}"
        except (TypeError, ValueError):
            vector, found = jnp.zeros(0), f"a {type(result).__name__} that is no such vector"
        if result is None or vector.shape != (len(self.states),):
            raise ValueError(
                f"{which} must return {len(self.states)} numbers, one for each of "
                f"{', '.join(self.states)}, but returned {found}."
            )
        return vector

    def drift(self, u: Array, values: Mapping[str, Any], t: Any = 0.0) -> Array:
        return u * self.rate("growth", u, values, t) + self.rate("inflow", u, values, t)
