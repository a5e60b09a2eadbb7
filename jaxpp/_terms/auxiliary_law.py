"""The stationary law of auxiliary variables, such as a growth rate that varies at random.

A variable needs no start if it belongs to a closed linear system, dz = (b + A z) dt plus noise
and jumps, that reads no state and no time. We call such a variable *linear*. If A is stable, it
rests about −A⁻¹ b, and each path draws its start by running that system alone for a while.

Throughout, z holds the variables' coordinates, and `drift` is the traced column of their drifts:
its last growth rates are the variables' (see columns.py).
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import is_traced
from .._random.counts import draw_counts
from .._tracing import host_rates
from .._tracing.rates import Rates
from .auxiliary import AuxiliaryVariable, exponential_step, with_auxiliaries
from .forcing import Values
from .marks import Mark, with_marks

# Linearity is tested on this many random chords, up to this fraction of the drifts at their ends.
_CHORDS = 16
_LINEARITY_TOLERANCE = 1e-9
# A drift's slope is measured over this fraction of the coordinate, or of this size if it is near 0.
_DIFFERENCE_STEP = 1e-3

# The burn-in lasts so many relaxation times, which leaves e^-10 of its start, in so many steps.
_BURN_IN_TIME = 10
_BURN_IN_STEPS = 256
# The most jumps that one step of the burn-in has on average, which bounds the sampler's work.
_MOST_BURN_IN_JUMPS = 1000


def _drifts_at(
    drift: Rates, variables: Sequence[AuxiliaryVariable], points: np.ndarray, values: Values
) -> Any:
    """Evaluate the drifts with all densities at 1, in NumPy unless a parameter is traced.

    Args:
        drift, variables: The traced drifts, and the variables.
        points: The coordinates, (points, variables).
        values: The parameters, which may be arrays over a grid.

    Returns:
        (*grid, points, variables).
    """
    count = len(variables)
    needed = drift.used_parameters | drift.derivation_inputs
    parameters = {name: values[name] for name in needed if name in values}
    if is_traced((parameters, points)) or not drift.is_concrete:
        u = jnp.ones(len(drift.states))
        growth = [drift.evaluate(u, with_auxiliaries(parameters, variables, z))[0] for z in points]
        return jnp.stack(growth)[:, -count:]

    # The host evaluates flat arrays, so the grid and the points are joined into one axis.
    inputs = {name: np.asarray(value, float)[..., None] for name, value in parameters.items()}
    for variable, z in zip(variables, points.T, strict=True):
        inputs[variable.name] = variable.value(z, np)
    shape = np.broadcast_shapes(*(value.shape for value in inputs.values()))
    flat = {name: np.broadcast_to(value, shape).ravel() for name, value in inputs.items()}
    densities = np.ones((len(drift.states), int(np.prod(shape))))
    with np.errstate(all="ignore"):
        derived = host_rates.derived_values(drift, flat)
        growth_rates, _, _ = host_rates.plain_rates(drift, densities, 0.0, flat, derived)
    return growth_rates[-count:].T.reshape(*shape, count)


def _has_affine_drift(drift: Rates, variables: Sequence[AuxiliaryVariable]) -> np.ndarray:
    """For each variable, whether its drift at the middle of a chord is the mean of its ends'."""
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.3, 0.9) for name in drift.parameter_names}
    starts, ends = random.uniform(-3, 3, (2, _CHORDS, len(variables)))
    at_start = _drifts_at(drift, variables, starts, values)
    at_end = _drifts_at(drift, variables, ends, values)
    at_middle = _drifts_at(drift, variables, (starts + ends) / 2, values)
    curvature = abs(at_start + at_end - 2 * at_middle)
    return np.all(curvature - _LINEARITY_TOLERANCE * (abs(at_start) + abs(at_end)) <= 0, axis=0)


def _parameters_read(function: Rates, output: int) -> set[str] | None:
    """The entries of `p` that one output reads, or None if it reads a state, t or the past."""
    names = dict(zip(function.parameter_positions, function.names, strict=True))
    inputs = function.delayed.reads(slice(output, output + 1))
    if not inputs <= names.keys():
        return None
    return {names[i] for i in inputs}


def linear_variables(
    drift: Rates,
    variables: Sequence[AuxiliaryVariable],
    columns: Sequence[Rates],
    excluded: Collection[int],
) -> tuple[int, ...]:
    """Find the variables that form a closed linear system, and return their indices.

    Args:
        drift, variables: The traced drifts, and the variables.
        columns: The traced noises and jump sizes, which must not read a state or the time either.
        excluded: The indices of variables that are known not to belong.
    """
    if not drift.is_concrete:
        return ()
    first_output = len(drift.states) - len(variables)
    linear = set(np.flatnonzero(_has_affine_drift(drift, variables)).tolist()) - set(excluded)

    # Dropping a variable may disqualify those that read it, so this takes one pass for each.
    for _ in variables:
        outside = {variable.name for j, variable in enumerate(variables) if j not in linear}
        for j in sorted(linear):
            for function in (drift, *columns):
                read = _parameters_read(function, first_output + j)
                if read is None or read & outside:
                    linear.discard(j)
    return tuple(sorted(linear))


class RestPoint(NamedTuple):
    """Where the linear variables' drifts vanish. Each number may be an array over a grid."""

    coordinates: list[Any]
    """For each linear variable; 0 where the system is not stable."""
    return_rate: Any
    """The slowest rate at which they return there. It is positive if the system is stable."""


def rest_point(
    drift: Rates, variables: Sequence[AuxiliaryVariable], linear: Sequence[int], values: Values
) -> RestPoint:
    """Solve b + A z = 0 for the variables whose indices are `linear`."""
    # The drifts at the origin give b, and those at the unit vectors give the columns of A.
    origin = np.zeros((1, len(variables)))
    unit_vectors = np.eye(len(variables))[list(linear)]
    points = np.concatenate([origin, unit_vectors])
    drifts = _drifts_at(drift, variables, points, values)[..., np.array(linear)]
    xp: Any = jnp if is_traced(drifts) else np
    offset = drifts[..., 0, :]
    matrix = xp.nan_to_num((drifts[..., 1:, :] - drifts[..., :1, :]).mT)

    if xp is jnp:
        # Not every device has eigenvalues. The diagonal holds them unless two variables drive
        # each other.
        eigenvalues = jnp.diagonal(matrix, axis1=-2, axis2=-1)
    else:
        eigenvalues = np.linalg.eigvals(matrix).real
    return_rate = -eigenvalues.max(axis=-1)

    is_stable = (return_rate > 0)[..., None]
    matrix = xp.where(is_stable[..., None], matrix, xp.eye(len(linear)))
    offset = xp.where(is_stable, offset, 0)
    rest = -xp.linalg.solve(matrix, offset[..., None])[..., 0]
    return RestPoint([rest[..., k] for k in range(len(linear))], return_rate)


def relaxation_rates(drift: Rates, variables: Sequence[AuxiliaryVariable], values: Values) -> Any:
    """|∂f_j / ∂z_j| for each variable's drift f_j, at its value in `values`; (*grid, variables).

    The result is a NumPy array, unless it depends on a traced number.
    """
    xp: Any = jnp if is_traced([values[x.name] for x in variables]) else np
    z = xp.array([xp.median(x.coordinate(values[x.name], xp)) for x in variables])

    def drifts_at(z: Any) -> Any:
        return _drifts_at(drift, variables, z[None], values)[0]

    # A trace may be in float32, where the short differences below would have no digits left.
    if is_traced(drifts_at(z)):
        return abs(jnp.diagonal(jax.jacfwd(drifts_at)(jnp.asarray(z, float))))

    steps = _DIFFERENCE_STEP * np.maximum(abs(z), _DIFFERENCE_STEP)
    points = np.concatenate([z[None], z + np.diag(steps)])
    drifts = _drifts_at(drift, variables, points, values)
    differences = drifts[..., 1:, :] - drifts[..., :1, :]
    return abs(np.diagonal(differences, axis1=-2, axis2=-1)) / steps


class BurnInJump(NamedTuple):
    """One kind of jump, as the burn-in needs it."""

    rate: Array | float
    compensated: bool
    size: Rates


class AuxiliarySystem(NamedTuple):
    """The equations of all the auxiliary variables."""

    variables: Sequence[AuxiliaryVariable]
    linear: Sequence[int]
    drift: Rates
    noises: Sequence[Rates]
    jumps: Sequence[BurnInJump]
    marks: Sequence[Mark]

    def entries(self, column: Rates, z: Sequence[Array], p: Values) -> Array:
        """The variables' entries of a column, with all densities at 1."""
        parameters = {name: p[name] for name in column.parameter_names if name in p}
        parameters_now = with_auxiliaries(parameters, self.variables, z)
        growth, _, _ = column.evaluate(jnp.ones(len(column.states)), parameters_now)
        return growth[-len(self.variables) :]


def burn_in(
    system: AuxiliarySystem, z: list[Array], p: Values, return_rate: Array, key: Array
) -> list[Array]:
    """Run the linear variables by themselves from z, until they have forgotten where they began.

    The other variables keep their coordinates. `return_rate` is that of the `rest_point`.
    """
    h = _BURN_IN_TIME / _BURN_IN_STEPS / return_rate
    noise_key, marks_key, *count_keys = jax.random.split(key, 2 + len(system.jumps))
    increments = jax.random.normal(noise_key, (_BURN_IN_STEPS, len(system.noises))) * h**0.5
    mean_counts = [
        jnp.nan_to_num(jnp.clip(jump.rate * h, 0, _MOST_BURN_IN_JUMPS)) for jump in system.jumps
    ]
    counts = [
        draw_counts(count_key, mean, size=_BURN_IN_STEPS, sampler="poisson")
        for count_key, mean in zip(count_keys, mean_counts, strict=True)
    ]

    def drifts(z: list[Array]) -> list[Array]:
        return list(system.entries(system.drift, z, p))

    def step(z: list[Array], draws: tuple[Array, list[Array], Array]) -> tuple[list[Array], None]:
        dw, step_counts, step_key = draws
        noise = jnp.zeros(len(z))
        for k, column in enumerate(system.noises):
            noise += system.entries(column, z, p) * dw[k]
        stepped = jnp.stack(exponential_step(z, drifts, list(noise), h))

        for k, (jump, count) in enumerate(zip(system.jumps, step_counts, strict=True)):
            # One mark stands for all n jumps of the step, as n · mean + √n · (drawn − mean). That
            # is exact for one jump, and has the mean and the variance of several.
            mark_key = jax.random.fold_in(step_key, k)
            mean_size = system.entries(jump.size, z, with_marks(p, system.marks, key=None))
            drawn_size = system.entries(jump.size, z, with_marks(p, system.marks, mark_key))
            net_count = count - mean_counts[k] if jump.compensated else count
            stepped += net_count * mean_size
            stepped += jnp.sqrt(count) * (drawn_size - mean_size)
        return [stepped[j] if j in system.linear else z[j] for j in range(len(z))], None

    step_keys = jax.random.split(marks_key, _BURN_IN_STEPS)
    last, _ = lax.scan(step, z, (increments, counts, step_keys))
    return last
