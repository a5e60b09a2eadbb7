"""Per-path estimates of derivatives: tangents where they are unbiased, else coupled differences."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import unknown_name_error
from .._execution.run import Run
from .._model.model import Model, structure_of, values_of
from .._solver.derivatives import moves_discontinuities
from .._terms.brownian import Brownian
from .._terms.forcing import name_of
from .difference_steps import choose_stencil, difference_step, size_at_unit_scale
from .observables import Observable


def expand_names(model: Model, wrt: Any, variance: bool) -> list[str]:
    """Spell out "sigma", "gamma" and "u0". By default, every noise and jump-size parameter."""
    known, groups = structure_of(model).variables, dict[str, list[str]]()
    for x in known.values():
        if x.group and not x.square_of:
            groups.setdefault(x.group, []).append(x.name)
    if wrt is None:
        # A typed model may own the parameters of its noise, under names of the user's.
        active = ["model", *map(name_of, structure_of(model).active)]
        wrt = [name for names in groups.values() for name in names if known[name].owner in active]
    wrt = [wrt] if isinstance(wrt, str) else wrt
    if not isinstance(wrt, list | tuple) or not wrt:
        raise ValueError(f"wrt must be a list of names, such as ['sigma1', 'r'], but got {wrt!r}.")
    names: list[str] = []
    for entry in map(structure_of(model).canonical_name, wrt):
        if entry not in known and entry not in groups:
            raise unknown_name_error("parameter in wrt", entry, [*known, *groups])
        names += [entry] if entry in known else groups[entry]
    if variance:
        if not any(known[name].variance for name in names):
            raise ValueError("variance=True changes the variable of a sigma, but wrt names none.")
        names = [known[name].variance or name for name in names]
    return list(dict.fromkeys(names))


def has_tangent(name: str, everywhere: Model) -> bool:
    """Whether the pathwise derivative is finite and unbiased at all of a model's points."""
    structure, values = structure_of(everywhere), values_of(everywhere)
    variable = structure.variables[name]
    if variable.moves_events or moves_discontinuities(structure, name):
        return False
    if variable.square_of:
        return bool(np.all(values[variable.square_of] > 0))
    return name not in structure.forcing(Brownian).singular(values, structure.states)


@dataclass(frozen=True)
class DerivativeJob:
    """A job. `value` is (paths, labels), and the other outputs are (paths, names, labels)."""

    observable: Observable
    names: tuple[str, ...]
    pathwise: tuple[str, ...]
    check: bool = False
    step: float | None = None

    @staticmethod
    def of(
        observable: Observable, names: list[str], everywhere: Model, **options: Any
    ) -> "DerivativeJob":
        pathwise = [name for name in names if observable.smooth and has_tangent(name, everywhere)]
        return DerivativeJob(observable, tuple(names), tuple(pathwise), **options)

    @property
    def differenced(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if self.check or name not in self.pathwise)

    @property
    def width(self) -> int:
        return 1 + max(len(self.pathwise), 4 * len(self.differenced))

    def step_in(self, run: Run, name: str) -> Array:
        """Return the step in a parameter, from its size in the run's inputs if they hold any."""
        smooth = self.observable.smooth
        if run.inputs.parameter_sizes is None:
            size = size_at_unit_scale(run, name, smooth)
        else:
            size = jnp.asarray(run.inputs.parameter_sizes, float)[..., self.names.index(name)]
        return difference_step(run, name, size, self.step, smooth)

    def _tangents(self, run: Run, indices: Array) -> tuple[Array, dict[str, Array]]:
        def at(values: Array) -> Array:
            changes = dict(zip(self.pathwise, values, strict=True))
            return self.observable(run.with_changes(changes), indices)

        centre = jnp.array([run.value(name) for name in self.pathwise], float)
        run = run.with_compilation(shares_waiting_times=True)
        push = jax.vmap(lambda direction: jax.jvp(at, (centre,), (direction,)), out_axes=(None, 0))
        value, slopes = push(jnp.eye(len(centre)))
        return value, dict(zip(self.pathwise, slopes, strict=True))

    def _differences(self, run: Run, indices: Array) -> tuple[Array, dict[str, Array]]:
        """The centre, and by name the estimate and its distance from one of lower order."""
        names = self.differenced
        steps = [self.step_in(run, name) for name in names]
        keeps_sign = run.inputs.parameter_sizes is not None
        stencils = [
            choose_stencil(run, *pair, keeps_sign) for pair in zip(names, steps, strict=True)
        ]
        rows = {}
        for k, name in enumerate(names):
            offsets = jnp.zeros(1 + 4 * len(names)).at[1 + 4 * k : 5 + 4 * k].set(stencils[k][0])
            rows[name] = run.value(name) + offsets * steps[k]
        # A step in time that moves within one step of the grid would change nothing.
        timed = run.structure.rates.time_switch_parameters or set()
        random_time_offsets = any(
            (run.structure.variables[name].copy_of or name) in timed for name in names
        )
        shifted = (
            run.batched_over(names)
            .with_method(random_time_offsets=random_time_offsets)
            .marked_as_checked()
        )
        values = jax.vmap(lambda row: self.observable(shifted.with_changes(row), indices))(rows)
        found = {}
        for k, name in enumerate(names):
            changes = (values[1 + 4 * k : 5 + 4 * k] - values[0]) / steps[k]
            estimate, rough = (jnp.sum(w[:, None, None] * changes, axis=0) for w in stencils[k][1:])
            found[name] = jnp.stack([estimate, estimate - rough])
        return values[0], found

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        tangents: dict[str, Array] = {}
        differences: dict[str, Array] = {}
        if self.differenced:
            value, differences = self._differences(run, indices)
        if self.pathwise:
            value, tangents = self._tangents(run, indices)
        gradient = jnp.stack(
            [tangents[n] if n in tangents else differences[n][0] for n in self.names], 1
        )
        gradient = jnp.where(jnp.isnan(value)[:, None], jnp.nan, gradient)
        bends = [0 * value if name in tangents else differences[name][1] for name in self.names]
        # The spread of a sum gives the covariance that an elasticity's error needs.
        outputs = {"value": value, "gradient": gradient, "sum": gradient + value[:, None]}
        outputs["bend"] = jnp.stack(bends, axis=1)
        if self.check:
            outputs["difference"] = jnp.stack([differences[name][0] for name in self.names], axis=1)
            outputs["discrepancy"] = gradient - outputs["difference"]
        return outputs
