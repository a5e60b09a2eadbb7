"""Marks of general jumps: entries of `p` that each jump draws anew from one of the laws."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._parameters import ANY, Parameter, Rule
from .forcing import Values
from .size_laws import LAWS, JumpSizes


class StatePartOfLaw(NamedTuple):
    """One state's part of a law for `gamma=`. All such parts follow one mark, as they do there."""

    law: JumpSizes
    states: tuple[str, ...]
    place: int


class Mark(NamedTuple):
    """The parameters of the mark J are named `J_low`, `J_mu` and so on, after those of its law."""

    name: str
    law: str
    kinds: int  # of a `Discrete`
    stream: int  # marks with the same one rise and fall together

    def _own(self, name: str) -> str:
        return f"{self.name.lstrip('_')}_{name.partition('_')[2]}"

    def parameters(self, owner: str) -> Iterator[Parameter]:
        for name, limits, slope in LAWS[self.law]._table(1, self.kinds):
            # A mark is no share of a density, and may be under -1.
            limits = ANY if limits.low == -1 else limits
            yield Parameter(self._own(name), owner, limits, slope, "gamma", rank=1)

    def _as_law(self, p: Values) -> Values:
        """Its parameters, under the names that the law knows."""
        return {name: p[self._own(name)] for name, *_ in LAWS[self.law]._table(1, self.kinds)}

    def rules(self, values: Values) -> Iterator[Rule]:
        for name, holds, wanted in LAWS[self.law]._rules(self._as_law(values), 1):
            own = self._own(name) if name.startswith("gamma") else name
            yield Rule(own, holds, wanted.replace("gamma1", self.name.lstrip("_")))

    def rarest(self, values: Values) -> Any:
        """The chance of the rarest kind of a `Discrete`; else 1."""
        weights = np.array(
            [values[self._own(f"_weight{j + 1}")] for j in range(self.kinds)] or [1.0]
        )
        return np.min(weights / weights.sum(axis=0), where=weights > 0, initial=1)

    def nodes(self, p: Values) -> tuple[Array, Array]:
        """The values and the weights of a quadrature rule for its law."""
        law, own = LAWS[self.law], self._as_law(p)
        return law._nodes(own, 1)

    def mean(self, p: Values) -> Array:
        return LAWS[self.law]._mean(self._as_law(p), 1)

    def drawn(self, key: Array, p: Values) -> Array:
        law, own = LAWS[self.law], self._as_law(p)
        return law._size(law._draw(jax.random.fold_in(key, self.stream), (), own), own, 1)


def configured(given: Any, values: dict[str, Any]) -> tuple[Mark, ...]:
    """Check the option `marks`, and write its numbers to `values`."""
    laws = {} if given is None else given
    is_law = isinstance(laws, Mapping) and all(
        isinstance(x, JumpSizes | StatePartOfLaw) for x in laws.values()
    )
    if not is_law or not all(isinstance(name, str) and name.isidentifier() for name in laws):
        raise ValueError(
            "marks must map names to a LogNormal, Uniform, Beta or Discrete, such as "
            f"{{'J': Uniform(0, 0.5)}}, but got {given!r}."
        )
    found = []
    for k, name in enumerate(sorted(laws), 1):
        shared = isinstance(laws[name], StatePartOfLaw)
        law, states, place = laws[name] if shared else (laws[name], (name,), 0)
        numbers = law._values(states)
        mark = Mark(name, law._kind, law._kinds(numbers), 0 if shared else k)
        stems = ("gamma_", f"gamma{place + 1}_")
        values |= {mark._own(x): number for x, number in numbers.items() if x.startswith(stems)}
        found.append(mark)
    return tuple(found)


def with_marks(p: Values, marks: Sequence[Mark], key: Array | None) -> Values:
    """The parameters with each mark drawn from this key; or with its mean, if there is none."""
    return {**p, **{x.name: x.mean(p) if key is None else x.drawn(key, p) for x in marks}}
