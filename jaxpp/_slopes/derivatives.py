"""Estimate, on each path, the derivatives of a simulated quantity with respect to parameters.

We want d E[f] / dθ, where f is a number that one path gives, such as its time average. There are
two estimators (Glasserman, 2004, "Monte Carlo Methods in Financial Engineering", chapter 7):

- The *pathwise derivative* df / dθ at fixed noise, by forward-mode automatic differentiation. It is
  cheap and precise, but unbiased only if f changes continuously with θ. It cannot see a jump that
  appears or vanishes, or a threshold that comes to be crossed.
- *Finite differences* between runs at shifted values of θ, all on the same noise (common random
  numbers). They serve wherever the first would be biased.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._execution.run import Run
from .._model.model import Model, structure_of, values_of
from .._solver.derivatives import moves_discontinuities
from .._terms.brownian import Brownian
from .difference_steps import STENCIL_POINTS, choose_stencil, difference_step, size_at_unit_scale
from .observables import Observable


def _has_pathwise_derivative(name: str, model: Model) -> bool:
    """Whether the pathwise derivative is finite and unbiased at every point that a model holds."""
    structure = structure_of(model)
    values = values_of(model)
    variable = structure.variables[name]
    # The parameter may change which events happen, or when a rate jumps or a path is absorbed.
    if variable.moves_events or moves_discontinuities(structure, name):
        return False
    # A path depends on σ, the square root of σ², whose derivative is infinite at 0.
    if variable.square_of:
        return bool(np.all(values[variable.square_of] > 0))
    # So is that of the square root of a correlation matrix, where the matrix is singular.
    return name not in structure.forcing(Brownian).singular(values, structure.states)


def _run_for_shifts(run: Run, names: tuple[str, ...]) -> Run:
    """Prepare a run to be mapped over shifted values of these parameters, on the same noise."""
    # A parameter may set the time at which a rate jumps, such as the end of a season. Moving that
    # time within one time step would change nothing, unless the rates are read at random times.
    variables = run.structure.variables
    # A parameter's value in one regime is a copy of it, and acts as the original does.
    originals = {variables[name].copy_of or name for name in names}
    moves_a_switch = not originals.isdisjoint(run.structure.rates.time_switch_parameters or ())
    run = run.batched_over(names).with_method(random_time_offsets=moves_a_switch)

    # `checked` means that the host has refused any bad values. It has not seen the shifted ones,
    # so the compiled program must check them itself.
    return run.replace(plan=dataclasses.replace(run.plan, checked=False))


class _Difference(NamedTuple):
    """Each path's finite difference in one parameter. Both arrays are (paths, labels)."""

    slope: Array
    # The slope less that from a stencil of lower order, which shows whether the step is too wide.
    bend: Array


@dataclasses.dataclass(frozen=True)
class DerivativeJob:
    """A function from a run and path numbers to each path's value and derivatives.

    It is hashable, so that it can name its compiled program.

    Attributes:
        observable: The quantity to differentiate. It gives each path one number for each of its
            labels, such as the states.
        names: The parameters.
        pathwise: Those of them that get a pathwise derivative. The others get finite differences.
        check: Whether to take finite differences in the pathwise ones too, for comparison.
        step: The step of the differences as a fraction of each parameter's size, or None for the
            usual one.
    """

    observable: Observable
    names: tuple[str, ...]
    pathwise: tuple[str, ...]
    check: bool = False
    step: float | None = None

    @staticmethod
    def of(
        observable: Observable,
        names: list[str],
        model: Model,
        check: bool = False,
        step: float | None = None,
    ) -> "DerivativeJob":
        """Choose each parameter's estimator. For a grid, the model holds all points as arrays."""
        pathwise = []
        if observable.smooth:
            pathwise = [name for name in names if _has_pathwise_derivative(name, model)]
        return DerivativeJob(observable, tuple(names), tuple(pathwise), check=check, step=step)

    @property
    def differenced(self) -> tuple[str, ...]:
        """The parameters in which finite differences are taken."""
        return tuple(name for name in self.names if self.check or name not in self.pathwise)

    @property
    def width(self) -> int:
        """How many copies of a path's state are in memory at once: its own, and the extra ones."""
        return 1 + max(len(self.pathwise), STENCIL_POINTS * len(self.differenced))

    def step_in(self, run: Run, name: str) -> Array:
        """Return the step of the differences in a parameter, in the parameter's own units."""
        smooth = self.observable.smooth
        if run.inputs.parameter_sizes is None:  # as for results that were stored without them
            size = size_at_unit_scale(run, name, smooth)
        else:
            size = jnp.asarray(run.inputs.parameter_sizes, float)[..., self.names.index(name)]
        return difference_step(run, name, size, self.step, smooth)

    def __call__(self, run: Run, indices: Array) -> dict[str, Array]:
        """Simulate the paths with these numbers, and return the outputs by name.

        The names are kept in the files of unfinished studies, so they must not change.

        Returns:
            `value`, the quantity itself, (paths, labels); and these, (paths, names, labels):

            - `gradient`: its derivatives, which are NaN on a failed path.
            - `sum`: gradient + value. Its variance gives the covariance of the two, which the error
              of an elasticity needs.
            - `bend`: a finite difference less one of lower order; 0 for a pathwise derivative.
            - `difference`, with `check`: the finite differences.
            - `discrepancy`, with `check`: gradient − difference.
        """
        tangents: dict[str, Array] = {}
        differences: dict[str, _Difference] = {}
        if self.differenced:
            value, differences = self._finite_differences(run, indices)
        if self.pathwise:
            value, tangents = self._pathwise_derivatives(run, indices)

        slopes = []
        bends = []
        for name in self.names:
            if name in tangents:
                slopes.append(tangents[name])
                bends.append(0 * value)  # NaN on a failed path, like every other output
            else:
                slopes.append(differences[name].slope)
                bends.append(differences[name].bend)
        gradient = jnp.where(jnp.isnan(value)[:, None], jnp.nan, jnp.stack(slopes, axis=1))

        outputs = {
            "value": value,
            "gradient": gradient,
            "sum": gradient + value[:, None],
            "bend": jnp.stack(bends, axis=1),
        }
        if self.check:
            difference = jnp.stack([differences[name].slope for name in self.names], axis=1)
            outputs["difference"] = difference
            outputs["discrepancy"] = gradient - difference
        return outputs

    def _pathwise_derivatives(self, run: Run, indices: Array) -> tuple[Array, dict[str, Array]]:
        """Return each path's value, and by name its derivative. All are (paths, labels)."""
        centre = jnp.array([run.value(name) for name in self.pathwise], float)

        def value_at(parameters: Array) -> Array:
            changes = dict(zip(self.pathwise, parameters, strict=True))
            return self.observable(run.with_changes(changes), indices)

        def value_and_slope_along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(value_at, (centre,), (direction,))

        # The value is the same for every direction, so the paths themselves are simulated once.
        directions = jnp.eye(len(centre))
        value, slopes = jax.vmap(value_and_slope_along, out_axes=(None, 0))(directions)
        return value, dict(zip(self.pathwise, slopes, strict=True))

    def _finite_differences(self, run: Run, indices: Array) -> tuple[Array, dict[str, _Difference]]:
        """Return each path's value, (paths, labels), and by name its finite difference.

        All the shifted runs are one batch. Its first member has the parameters as they are. Then
        each parameter in turn has one member for each point of its stencil.
        """
        names = self.differenced
        members = 1 + STENCIL_POINTS * len(names)
        members_of = {
            name: slice(1 + STENCIL_POINTS * k, 1 + STENCIL_POINTS * (k + 1))
            for k, name in enumerate(names)
        }
        steps = {name: self.step_in(run, name) for name in names}
        # Results that were stored without the parameters' sizes let a stencil reach through 0.
        keeps_sign = run.inputs.parameter_sizes is not None
        stencils = {name: choose_stencil(run, name, steps[name], keeps_sign) for name in names}

        shifted_parameters = {}
        for name in names:
            offsets, _, _ = stencils[name]
            offset_by_member = jnp.zeros(members).at[members_of[name]].set(offsets)
            shifted_parameters[name] = run.value(name) + offset_by_member * steps[name]

        shiftable_run = _run_for_shifts(run, names)

        def value_at(parameters: dict[str, Array]) -> Array:
            return self.observable(shiftable_run.with_changes(parameters), indices)

        values = jax.vmap(value_at)(shifted_parameters)  # (members, paths, labels)
        unshifted_value = values[0]

        differences = {}
        for name in names:
            _, weights, lower_order_weights = stencils[name]
            quotients = (values[members_of[name]] - unshifted_value) / steps[name]
            slope = jnp.sum(weights[:, None, None] * quotients, axis=0)
            lower_order_slope = jnp.sum(lower_order_weights[:, None, None] * quotients, axis=0)
            differences[name] = _Difference(slope, bend=slope - lower_order_slope)
        return unshifted_value, differences
