"""Workarounds for XLA's code for a CPU, within a step. All were seen with JAX 0.10.2."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._terms.numerics import computed_once
from ..._terms.term import PATHS
from ..arithmetic import Densities, DensityArithmetic
from ..plan import Plan
from ..schemes import Drift, ParametersDuring, drift_stage

# From this many operations in the rates, XLA's time to compile two copies of them in a row grows
# far faster than their length.
_LONG_RATE_PROGRAM = 800
# XLA fuses a concatenation into the operation that reads it only if it has fewer parts than this.
_PARTS_THAT_ARE_NOT_FUSED = 9


def recomputation_barrier(plan: Plan) -> Callable[[Any], Any] | None:
    """Return a function that keeps XLA from computing its argument twice, if the plan allows one.

    Cause: XLA takes integer operations to be cheap, and copies them into each reader of their
    result. The work on exponents is long chains of such operations, each with many readers.

    Gain: 2.1 times in speed, for two species with demographic noise.

    XLA ends the process if it compiles a loop that holds a barrier into a single function. That
    cannot happen: `with_fused_loops` leaves any such loop alone, and XLA keeps a barrier only under
    options that also stop it from fusing loops of its own accord.
    """
    return lax.optimization_barrier if plan.compilation.keeps_barriers else None


def rates_once(plan: Plan, h: Array) -> Callable[[Any], Any]:
    """Return what a step of drift of the length h applies to its rates, which have many readers.

    `computed_once` has the cause and the gain. On a GPU it could only add kernels.
    """
    if plan.compilation.for_accelerator:
        return lambda rates: rates
    return partial(computed_once, nonnegative=h)


def loops_over_stages(plan: Plan, has_free_exponents: bool, rate_operations: int) -> bool:
    """Tell whether a step of drift should be taken by `drift_step_as_loop`."""
    if rate_operations > _LONG_RATE_PROGRAM:
        return True
    if plan.compilation.for_accelerator or not has_free_exponents:
        return False
    # Barriers do the same job better, but take longer to compile. A careful program is seldom run.
    uses_barriers = plan.compilation.keeps_barriers and not plan.method.careful
    return not uses_barriers


def drift_step_as_loop(
    arithmetic: DensityArithmetic, u: Densities, t: Array, h: Array, parameters: ParametersDuring
) -> Drift:
    """Take the same step as `schemes.drift_step`, with its two stages as the passes of a loop.

    Cause: that of `recomputation_barrier`. XLA copies nothing across the passes of a loop, so this
    serves where there are no barriers. The program also holds only one copy of the rates.

    Gain: 1.4 times in speed, for two species with demographic noise. For a web of six species with
    2,000 operations in its rates, 1.3 times in the time to compile.
    """

    def stage(carry: Any, corrects: Array) -> tuple[Any, Any]:
        # The predictor reads the rates at u and at t, and the corrector at v and at t + h.
        densities, rates_at_start = carry
        elapsed = jnp.where(corrects, h, 0)
        rates_here = arithmetic.drift(densities, t + elapsed, parameters(densities, elapsed))
        rates_at_start = jax.tree.map(partial(jnp.where, corrects), rates_at_start, rates_here)

        growth, inflow = rates_at_start
        growth_here, inflow_here = rates_here
        result = []
        for i in range(len(u)):
            z = (growth[i] + growth_here[i]) * (h / 2)
            result.append(
                drift_stage(arithmetic, i, u[i], h, z, inflow[i], inflow_here[i], corrects)
            )
        return (result, rates_at_start), (result, rates_here)

    # The predictor overwrites these rates, so only their form matters.
    blank_growth = [jnp.zeros_like(column) for column in arithmetic.floats(u)]
    blank_inflow = [
        density if has_inflow else None
        for density, has_inflow in zip(u, arithmetic.rates.has_inflow, strict=False)
    ]
    first_carry: Any = (list(u), (blank_growth, blank_inflow))
    is_corrector: Any = np.array([False, True])
    last_carry, (results, rates) = lax.scan(stage, first_carry, is_corrector)

    end, (growth, inflow) = last_carry
    predicted_growth, predicted_inflow = jax.tree.map(lambda by_stage: by_stage[1], rates)
    return Drift(
        h=h,
        start=u,
        predicted=jax.tree.map(lambda by_stage: by_stage[0], results),
        end=end,
        growth=growth,
        inflow=inflow,
        predicted_growth=predicted_growth,
        predicted_inflow=predicted_inflow,
    )


def gather_batch(scalars: Sequence[Array]) -> Sequence[Array]:
    """Turn each of one path's scalars into a vector of that scalar on all paths, (paths,).

    Many sums for each path can then be kept as one array (sums, paths), of which every path has the
    same copy. `zeros_of_batch` starts such an array, and `own_entries` takes a path's part from it.

    Cause: a CPU's vector instructions work along an array's last axis. A `vmap` over the paths
    would put the sums there, which are few, and not the paths.

    Gain: 5 times in speed for the sums of the control variates, on a CPU without AVX-512.
    """
    return lax.all_gather(list(scalars), PATHS)


def pick_rows(rows: Sequence[Array], indices: np.ndarray) -> Array:
    """Return `jnp.stack(rows)[indices]`.

    Cause: XLA fuses a short stack into the picking. That then branches for every single entry, and
    uses no vector instructions. So a short stack is filled up with spare rows.

    Gain: 2.6 times in speed for an invasion rate of two species, and 1.7 times for one.
    """
    spare_rows = [rows[0]] * (_PARTS_THAT_ARE_NOT_FUSED - len(rows))
    return jnp.stack([*rows, *spare_rows])[indices]


def zeros_of_batch(rows: int) -> Array:
    """Return zeros for the whole batch, (rows, paths). See `gather_batch`."""
    return jnp.zeros((rows, lax.axis_size(PATHS)))


def own_entries(of_batch: Array) -> Array:
    """Return this path's entries, (rows,), of an array for the whole batch, (rows, paths)."""
    return of_batch[:, lax.axis_index(PATHS)]
