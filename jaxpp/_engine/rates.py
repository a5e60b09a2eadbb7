"""A model's rate functions in the units of the stepper: one mantissa and exponent per state."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from .._models.form import Form
from . import extended
from .scalarise import scalarise

Vector = Sequence[Array]
# An exponent may lie this far below that of the state's inflow.
_HEADROOM = 30


class State(NamedTuple):
    """Densities mantissa · 2**exponent."""

    mantissa: Sequence[Any]
    exponent: Sequence[Any]

    def normalised(self) -> "State":
        shifts = [extended.exponent_of(w) for w in self.mantissa]
        return State(
            [w * extended.power_of_two(-s) for w, s in zip(self.mantissa, shifts, strict=True)],
            [e + s for e, s in zip(self.exponent, shifts, strict=True)],
        )

    def total(self, members: Sequence[int]) -> tuple[Array, Array]:
        return extended.add(
            [self.mantissa[i] for i in members], [self.exponent[i] for i in members]
        )

    def density(self) -> Array:
        return jnp.stack(list(map(extended.to_float, *self)), axis=-1)

    def log(self) -> Array:
        return jnp.stack(list(map(extended.to_log, *self)), axis=-1)


class Program:
    """The scalar jaxpr of growth, inflow and noise, traced once per compilation."""

    def __init__(self, form: Form, names: Sequence[str], switching: frozenset[str]) -> None:
        self.form, self.names, self.switching = form, sorted(names), switching
        n = len(form.states)

        def entries(u: Vector, t: Array, p: dict[str, Array]) -> list[Any]:
            def rates(u: Array, t: Array, p: dict[str, Array]) -> Array:
                parts = [form.rate(which, u, p, t) for which in ("growth", "inflow", "noise")]
                return jnp.concatenate(parts)

            return scalarise(rates, u, t, p)

        one = np.ones((), jnp.result_type(float))
        self.jaxpr = jax.make_jaxpr(entries)([one] * n, one, dict.fromkeys(names, one))
        inflows = self.jaxpr.jaxpr.outvars[n : 2 * n]
        self.has_inflow = [not (isinstance(f, Literal) and f.val == 0) for f in inflows]


class Rates:
    """The rates over a span of steps in which the exponents of `state` stay fixed."""

    def __init__(self, program: Program, state: State, t: Array, p: Mapping[str, Array]) -> None:
        self._program, self._state, n = program, state, len(state.mantissa)
        inputs = [
            extended.Scaled(w, e, zero=None if fed else w == 0)
            for w, e, fed in zip(*state, program.has_inflow, strict=True)
        ]
        inputs.append(extended.Scaled(t))
        for name in program.names:
            kind = extended.Scaled if name in program.switching else extended.constant
            inputs.append(kind(p[name]))
        units = [None] * n + list(state.exponent) + [None] * n
        self._run, outputs = extended.prepare(program.jaxpr, inputs, [e is not None for e in units])
        self._inflow_at_start = outputs[n : 2 * n]
        self._rescalers = list(map(extended.rescaler, outputs, units))

    def _all(self, w: Vector, t: Array, p: Mapping[str, Array]) -> list[Array]:
        outputs = self._run(*w, t, *(p[name] for name in self._program.names))
        return [rescale(x) for rescale, x in zip(self._rescalers, outputs, strict=True)]

    def drift(self, w: Vector, t: Array, p: Mapping[str, Array]) -> tuple[Vector, list[Any]]:
        """Growth rates, and inflows in each state's own units (None where there is none)."""
        n, outputs = len(w), self._all(w, t, p)
        inflows = zip(outputs[n : 2 * n], self._program.has_inflow, strict=True)
        return outputs[:n], [f if present else None for f, present in inflows]

    def noise(self, w: Vector, t: Array, p: Mapping[str, Array], i: int) -> tuple[Array, Array]:
        """noise_i, and u_i times its derivative in u_i."""

        def own(wi: Array) -> Array:
            return jnp.asarray(self._all([*w[:i], wi, *w[i + 1 :]], t, p)[2 * len(w) + i], float)

        return jax.jvp(own, (w[i],), (w[i],))

    def with_room_for_inflow(self) -> State:
        """The same state, with exponents at which no mantissa is swamped by its inflow."""
        mantissas, exponents = [], []
        for w, e, f in zip(*self._state, self._inflow_at_start, strict=True):
            value = jnp.asarray(f.value * (1 if f.pending is None else f.pending), float)
            size = f.scale + extended.exponent_of(value)
            lifted = jnp.where(w == 0, size, jnp.maximum(e, size - _HEADROOM))
            lifted = jnp.where(value > 0, lifted, e)
            mantissas.append(w * extended.power_of_two(e - lifted, 100))
            exponents.append(lifted)
        return State(mantissas, exponents)
