"""Hold the stepper's rates to the user's plain function, on the host, before a run."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import host
from .interpreter import evaluate
from .rates import RATE_KINDS, Rates

Rows = Mapping[str, Any]
_RUNGS = 10.0 ** np.array(
    [0, -1, 1, -2, 2, -3, 3, 6, 9, 12, -5, -7, -9, -11, -14, -18, -24, -30, -40, -60, -100]
)
_AGREES = 1e-3


def _split(x: np.ndarray) -> list[np.ndarray]:
    mantissa, exponent = np.frexp(x)
    return [2 * mantissa, np.where(x == 0, 0, exponent - 1), x == 0]


@lru_cache(256)
def _compiled(closed: Any) -> Any:
    return jax.jit(jax.vmap(partial(evaluate, closed)))


def derived_values(rates: Rates, values: Rows) -> np.ndarray:
    """Of shape (derived, rows), as the stepper has them."""
    if rates.derivation is None:
        return np.zeros((0, max(np.size(x) for x in values.values())))
    given = np.broadcast_arrays(
        *(np.atleast_1d(values.get(name, 0.0)) for name in rates.parameter_names)
    )
    program = rates.derivation_program()
    if rates.derivation.runs_in_any_precision:
        parts = host.run(program, given)
    else:  # a solver, in one compiled program for few sizes
        rows = np.arange(max(64, 1 << len(given[0]).bit_length())) % len(given[0])
        with jax.ensure_compile_time_eval():
            padded = _compiled(program)(
                [np.asarray(x[rows], jnp.result_type(float)) for x in given]
            )
        parts = [np.asarray(x)[: len(given[0])] for x in padded]
    with np.errstate(over="ignore"):
        return np.ldexp(np.array(parts[::3], float), np.array(parts[1::3]))


def parameter_inputs(rates: Rates, values: Rows, derived: np.ndarray) -> list[np.ndarray]:
    return [*(np.atleast_1d(values.get(name, 0.0)) for name in rates.parameter_names), *derived]


def plain_rates(
    rates: Rates, u: np.ndarray, t: Any, values: Rows, derived: np.ndarray
) -> np.ndarray:
    """The user's functions in float64, of shape (3, states, rows), at u of shape (states, rows)."""
    inputs = [*u, np.atleast_1d(t), *parameter_inputs(rates, values, derived)]
    return np.array(host.run(rates.function.float64_program, inputs), float).reshape(3, len(u), -1)


def solver_rates(
    rates: Rates, u: np.ndarray, t: Any, values: Rows, derived: np.ndarray, shift: Any = 0
) -> np.ndarray:
    """The same from the stepper's program, at u · 2**shift, with inflows divided by 2**shift."""
    n, shift = len(u), np.broadcast_to(shift, u.shape)
    states = [[m, e + k, zero] for (m, e, zero), k in zip(map(_split, u), shift, strict=True)]
    if rates.in_arrays:
        inputs = [*(np.stack(part, axis=1) for part in zip(*states, strict=True)), np.atleast_1d(t)]
        for name, shape in rates.slots.items():
            entries = [values.get(entry, 0.0) for entry in rates.entries(name)]
            inputs.append(np.transpose(entries).reshape(-1, *shape))
        parts = [np.broadcast_to(x.T, u.shape) for x in host.run(rates.program(), inputs)]
        outputs = np.concatenate([parts[0], np.stack(parts[1:4], 1).reshape(3 * n, -1), parts[4]])
    else:
        present = [x for state in states for x in state]
        inputs = [*present, np.atleast_1d(t), *parameter_inputs(rates, values, derived[:0])]
        inputs += [x for row in derived for x in _split(row)] + present * len(rates.source.delays)
        outputs = np.array(host.run(rates.program(), inputs), float)
    with np.errstate(over="ignore"):
        inflow = np.ldexp(outputs[n : 4 * n : 3], outputs[n + 1 : 4 * n : 3].astype(int) - shift)
    return np.array([outputs[:n], inflow, outputs[4 * n :]])


def _doubt(rates: Rates, inputs: list[np.ndarray], truth: np.ndarray, eps: float) -> np.ndarray:
    """How far the truth moves when its inputs round as the stepper's do, and float64 rounds too."""
    random, copies, count = np.random.default_rng(0), 12, truth.shape[-1]

    def blur(x: np.ndarray, size: float, floor: float = 0.0) -> np.ndarray:
        x = np.broadcast_to(x, (copies * count, *x.shape[1:]))
        shake = random.uniform(-1, 1, x[: len(x) // 2].shape)
        shake = np.concatenate([shake, -shake])  # a rate may be flat on one side
        return (x * (1 + size * shake) + floor * abs(shake)).astype(x.dtype)

    tiled = [blur(np.tile(np.broadcast_to(x, count), copies), 16 * eps) for x in inputs]
    own = 16 * float(np.finfo(rates.function.float64_program.in_avals[0].dtype).eps)  # type: ignore[attr-defined]
    shaken = host.run(rates.function.float64_program, tiled, partial(blur, size=own, floor=1e-300))
    gaps = np.reshape(shaken, (*truth.shape[:2], copies, count)) - truth[:, :, None]
    return 4 * abs(gaps).max(axis=2)


def check_solver_rates(
    rates: Rates, u0: np.ndarray, t1: float, values: Mapping[str, float]
) -> None:
    """Refuse a model whose rates the stepper would get wrong, from u0 down towards 0 or up."""
    n, dtype = len(u0), jnp.result_type(float)
    if rates.source.averaged:  # here the stepper takes any past to be the present itself
        rates = Rates(rates.source._replace(averaged=()))
    faces = np.array(
        [np.isin(range(n), members) for members in (range(n), *rates.members.values())]
    )
    species = faces[1:]
    faces = faces[np.linspace(0, len(species), 3).astype(int)] if rates.in_arrays else faces
    start = np.clip(np.where(u0 > 0, u0, u0.max() or 1), 1e-150, 1e150)
    u = (start * np.where(faces, _RUNGS[:, None, None], 1)).reshape(-1, n).T
    t = np.arange(u.shape[1]) * 0.618 % 1 * t1
    derived = exact = derived_values(rates, values)
    if rates.derivation and rates.derivation.runs_in_any_precision:
        exact = np.array(
            host.run(rates.derivation.float64_program, parameter_inputs(rates, values, derived[:0]))
        )
    with np.errstate(all="ignore"):
        truth = plain_rates(rates, u, t, values, exact)
        # XLA takes numbers under the smallest normal float for 0.
        flushed = {k: v * (abs(v) >= np.finfo(dtype).tiny) for k, v in values.items()}
        found = solver_rates(rates, u, t, flushed, derived)
        inputs = [*u, t, *parameter_inputs(rates, values, exact)]
        doubt = _doubt(rates, inputs, truth, float(np.finfo(dtype).eps))
        near = np.nan_to_num(abs(truth[..., : 3 * len(faces)]), posinf=0)
        pace = 1e-5 * (np.median(near[0], axis=1, keepdims=True) + 1 / t1)
        totals = species.T @ (species @ u)
        floor = np.broadcast_arrays(pace, pace * totals, 1e-5 * near[2].max(axis=1, keepdims=True))
        allowed = _AGREES * abs(truth) + doubt + floor
        wrong = np.isfinite(allowed) & ~(abs(found - truth) <= allowed)
        # A growth rate that large ends a run at once, and so does a NaN far above the start.
        wrong[::2] &= abs(truth[::2]) < 1e30
        wrong &= np.isfinite(found) | (u <= 10 * start[:, None]).all(axis=0)
    for row, kind, i in np.argwhere(np.moveaxis(wrong, 2, 0))[:1]:
        double = "" if dtype == np.float64 else ' Or use jax.config.update("jax_enable_x64", True).'
        raise ValueError(
            f"{RATE_KINDS[kind]} of {rates.states[i]} cannot be computed reliably in {dtype}: at "
            f"u={tuple(float(f'{x:.3g}') for x in u[:, row])}, t={t[row]:.3g} it is "
            f"{truth[kind, i, row]:.6g}, but a run would use {found[kind, i, row]:.6g}. Rewrite it "
            f"so that nothing cancels there, or rescale parameters to within 1e±37.{double}"
        )
