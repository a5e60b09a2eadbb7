"""Check, before a run, that the solver's program computes the same rates as the user's functions.

The solver runs a rewritten program, usually in float32. It can differ from the user's function if
digits cancel in a way that the rewriting does not mend, or if a parameter is beyond the range of
float32. The run would then be wrong without any sign of it.

So we evaluate both in NumPy, from far below the starting densities to far above them. The reference
is the user's function in float64. The two may differ by

    0.1% of the reference  +  the reference's own uncertainty  +  an amount too small to matter.
"""

from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np

from . import host
from .host_rates import derived_values, parameter_inputs, plain_rates, solver_rates
from .interpreter import input_types
from .rates import RATE_KINDS, Rates

# The starting densities are multiplied by these powers of ten. The nearest come first, so that an
# error message shows the most familiar densities at which the check fails.
_NEAR_DECADES = (0, -1, 1)
_FAR_DECADES = (-2, 2, -3, 3, 6, 9, 12, -5, -7, -9, -11, -14, -18, -24, -30, -40, -60, -100)
_START_RANGE = (1e-150, 1e150)  # All those multiples of it stay within float64's range.
_GOLDEN_FRACTION = 0.618  # Its multiples modulo 1 spread the sample times evenly over the run.
_SUBSETS_OF_LARGE_MODEL = 3

_RELATIVE_TOLERANCE = 1e-3
_NEGLIGIBLE_FRACTION = 1e-5  # An error is harmless at this fraction of the usual size of its rate.
_HUGE_RATE = 1e30  # A growth rate or a noise factor above this ends a run at once in any case.
_FAR_ABOVE_START = 10  # So does a NaN, which we let pass at densities beyond this multiple of u0.

# The reference's uncertainty comes from copies of it in which every number is randomly perturbed.
_PERTURBED_COPIES = 12
_ROUNDINGS_PER_PERTURBATION = 16
_UNDERFLOW = 1e-300  # Each result is also moved by this much, as if it had underflowed.
_UNCERTAINTY_MARGIN = 4  # Few copies are drawn, so their largest deviation is multiplied by this.


def check_solver_rates(
    rates: Rates, u0: np.ndarray, t1: float, values: Mapping[str, float]
) -> None:
    """Raise a ValueError if the solver would get one of the model's rates wrong.

    Args:
        rates: The model's functions.
        u0: The starting densities, (states,).
        t1: The length of the run.
        values: The parameters.
    """
    if rates.source.averaged:
        # Here the solver's program gets the present states in place of any mean over the past, so
        # the reference must get the same.
        rates = Rates(rates.source._replace(averaged=()))
    precision = np.finfo(jnp.result_type(float))

    start = np.clip(np.where(u0 > 0, u0, u0.max() or 1), *_START_RANGE)
    u, near_start = _sample_densities(rates, start)
    t = np.arange(u.shape[1]) * _GOLDEN_FRACTION % 1 * t1

    solver_derived = derived_values(rates, values)
    reference_derived = solver_derived
    if rates.derivation and rates.derivation.runs_in_any_precision:
        parameters = parameter_inputs(rates, values)
        reference_derived = np.array(host.run(rates.derivation.float64_program, parameters))

    with np.errstate(all="ignore"):
        reference = plain_rates(rates, u, t, values, reference_derived)
        # The compiler takes numbers under the smallest normal float for 0, but NumPy would not.
        flushed = {
            name: np.where(abs(value) < precision.tiny, 0.0, value)
            for name, value in values.items()
        }
        computed = solver_rates(rates, u, t, flushed, solver_derived)

        inputs = [*u, t, *parameter_inputs(rates, values, reference_derived)]
        allowed = (
            _RELATIVE_TOLERANCE * abs(reference)
            + _uncertainty(rates, inputs, reference, float(precision.eps))
            + _negligible_errors(rates, u, reference[..., near_start], t1)
        )
        # A NaN from the solver counts as wrong. Where the reference is not finite, nothing does.
        is_wrong = np.isfinite(allowed) & ~(abs(computed - reference) <= allowed)
        for per_capita in map(RATE_KINDS.index, ("growth", "noise")):
            is_wrong[per_capita] &= abs(reference[per_capita]) < _HUGE_RATE
        is_within_reach = (u <= _FAR_ABOVE_START * start[:, None]).all(axis=0)
        is_wrong &= np.isfinite(computed) | is_within_reach

    if not is_wrong.any():
        return
    row = np.flatnonzero(is_wrong.any(axis=(0, 1)))[0]
    kind, state = np.argwhere(is_wrong[..., row])[0]
    densities = tuple(float(f"{density:.3g}") for density in u[:, row])
    raise ValueError(
        f"{RATE_KINDS[kind]} of {rates.states[state]} cannot be computed reliably in "
        f"{precision.dtype}: at u={densities}, t={t[row]:.3g} it is "
        f"{reference[kind, state, row]:.6g}, but a run would use {computed[kind, state, row]:.6g}. "
        + _advice(precision.dtype)
    )


def _advice(dtype: np.dtype) -> str:
    advice = (
        "Rewrite it so that it does not subtract nearly equal numbers there, or choose units in "
        "which every parameter lies between 1e-37 and 1e37 in size."
    )
    if dtype != np.float64:
        advice += ' Or work in float64, with jax.config.update("jax_enable_x64", True).'
    return advice


def _species_masks(rates: Rates) -> np.ndarray:
    """Mark the states of each species, (species, states)."""
    states = np.arange(len(rates.states))
    return np.array([np.isin(states, members) for members in rates.members.values()])


def _sample_densities(rates: Rates, start: np.ndarray) -> tuple[np.ndarray, slice]:
    """Scale the start by each power of ten: first all states at once, then each species alone.

    Returns:
        The densities, (states, rows), and the rows that are within a factor of ten of the start.
    """
    subsets = np.vstack([np.ones(len(start), bool), _species_masks(rates)])
    if rates.in_arrays:  # Each species has the same operations, so a few of them suffice.
        subsets = subsets[np.linspace(0, len(subsets) - 1, _SUBSETS_OF_LARGE_MODEL).astype(int)]
    factors = 10.0 ** np.array([*_NEAR_DECADES, *_FAR_DECADES])
    u = start * np.where(subsets, factors[:, None, None], 1)
    return u.reshape(-1, len(start)).T, slice(len(_NEAR_DECADES) * len(subsets))


def _uncertainty(
    rates: Rates, inputs: list[np.ndarray], reference: np.ndarray, solver_eps: float
) -> np.ndarray:
    """Estimate how far the reference can move by rounding alone, (3, states, rows).

    This is Monte Carlo arithmetic. The inputs are perturbed as the solver's precision rounds them,
    which no program could undo, and each operation is perturbed as the reference's own does.
    """
    random = np.random.default_rng(0)
    rows = reference.shape[-1]

    def perturb(value: np.ndarray, eps: float, floor: float = 0.0) -> np.ndarray:
        value = np.broadcast_to(value, (_PERTURBED_COPIES * rows, *value.shape[1:]))
        # The copies come in opposite pairs, since a rate may be flat on one side.
        half = random.uniform(-1, 1, (len(value) // 2, *value.shape[1:]))
        noise = np.concatenate([half, -half])
        relative_size = _ROUNDINGS_PER_PERTURBATION * eps
        return (value * (1 + relative_size * noise) + floor * abs(noise)).astype(value.dtype)

    program = rates.function.float64_program
    reference_eps = float(np.finfo(input_types(program)[0].dtype).eps)
    copies = [np.tile(np.broadcast_to(value, rows), _PERTURBED_COPIES) for value in inputs]
    outputs = host.run(
        program,
        [perturb(value, solver_eps) for value in copies],
        perturb=partial(perturb, eps=reference_eps, floor=_UNDERFLOW),
    )
    perturbed = np.reshape(outputs, (len(RATE_KINDS), len(rates.states), _PERTURBED_COPIES, rows))
    return _UNCERTAINTY_MARGIN * abs(perturbed - reference[:, :, None]).max(axis=2)


def _negligible_errors(
    rates: Rates, u: np.ndarray, rates_near_start: np.ndarray, t1: float
) -> np.ndarray:
    """Return the errors that are too small to affect a run, (3, states, rows).

    A growth rate is measured against its usual size plus 1 / t1. An inflow is measured against the
    same rate times its species' total density, and a noise factor against its largest usual size.
    """
    growth, _, noise = np.nan_to_num(abs(rates_near_start), posinf=0)
    species = _species_masks(rates)
    species_totals = species.T @ (species @ u)

    growth_error = _NEGLIGIBLE_FRACTION * (np.median(growth, axis=1, keepdims=True) + 1 / t1)
    inflow_error = growth_error * species_totals
    noise_error = _NEGLIGIBLE_FRACTION * noise.max(axis=1, keepdims=True)
    return np.array(np.broadcast_arrays(growth_error, inflow_error, noise_error))
