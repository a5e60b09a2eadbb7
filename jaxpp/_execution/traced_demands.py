"""What a step has to resolve, if some of a run's numbers are traced by `jit`, `vmap` or `grad`.

A path's own error estimate cannot see a pulse that falls between two steps, or an environment that
changes within one. So these are looked for separately, and at two times:

- While the run is traced, we find what does not depend on the traced numbers. The step can still be
  shortened for that.
- When the program runs, it looks again with the true numbers. It is then too late to shorten the
  step, but a result that would be wrong can be withheld.
"""

import math
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from .._checks import is_traced
from .._terms.auxiliary_law import relaxation_rates
from .._terms.coloured_noise import ColouredNoise
from .._terms.forcing import Values
from .._terms.general import GeneralTerms
from .._tracing import pulses
from .._tracing.host import ORDINARY_RANGE
from .._tracing.rates import Rates
from .placement import on_cpu_if
from .run import Numbers, Run

# Two pulse lengths that are found with different stand-ins for the traced numbers count as the same
# if they agree to this relative tolerance.
_SAME_PULSE_TOLERANCE = 0.01


def relaxation_rates_of_noise(run: Run) -> Iterator[Numbers]:
    """Yield how fast the coloured noises and the auxiliary variables forget their past.

    Each rate is traced only if it depends on a traced number.
    """
    structure = run.structure
    for name in structure.forcing(ColouredNoise).names:
        yield run.values[f"{name}_speed"]
    general = structure.forcing(GeneralTerms)
    if general.drift:
        for values in structure.variants(run.values):
            yield relaxation_rates(general.drift, general.auxiliaries, values).max()


def _functions_of_time(run: Run) -> list[Rates]:
    return [function for function in run.structure.functions if function.reads_time]


def _horizon(run: Run) -> float:
    return float(run.time_grid.h * run.time_grid.steps)


def _has_traced_timing(function: Rates, values: Values) -> bool:
    """Whether a traced number may decide when a pulse in this function comes, or for how long."""
    timing = [values.get(name) for name in pulses.timing_parameters(function)]
    return not function.is_concrete or is_traced(timing)


def _pulse_with_stand_ins(run: Run, function: Rates, regime: int, seed: int) -> float:
    """Return a function's shortest pulse, with random numbers in the place of the traced ones."""
    random = np.random.default_rng(seed)

    def value_or_stand_in(number: Numbers) -> float:
        return random.uniform(*ORDINARY_RANGE) if is_traced(number) else float(number)

    values = {name: value_or_stand_in(value) for name, value in run.values.items()}
    u0 = np.array([value_or_stand_in(density) for density in run.u0])
    in_regime = run.structure.variants(values)[regime]
    return pulses.shortest_feature(function, u0, _horizon(run), in_regime)


def known_pulse(run: Run) -> float:
    """Return the shortest pulse whose length no traced number decides, or infinity."""
    shortest = math.inf
    for function in _functions_of_time(run):
        if not function.is_concrete:
            continue
        for regime, values in enumerate(run.structure.variants(run.values)):
            first, second = (_pulse_with_stand_ins(run, function, regime, seed) for seed in (0, 1))
            # A traced number may only move a pulse, and leave its length as it is.
            lengths_agree = math.isclose(first, second, rel_tol=_SAME_PULSE_TOLERANCE)
            if lengths_agree or not _has_traced_timing(function, values):
                shortest = min(shortest, first, second)
    return shortest


def _search_on_host(
    function: Rates, t1: float, u0: Array, parameters: list[Array], constants: list[Array]
) -> np.float32:
    """Return a function's shortest pulse. The running program calls this with its true numbers."""
    program = function.function.float64_program
    concrete_program = ClosedJaxpr(program.jaxpr, list(map(np.asarray, constants)))
    inputs = [np.atleast_1d(np.asarray(parameter, float)) for parameter in parameters]
    # The search may need JAX, which must not wait for the accelerator that is waiting for us.
    with on_cpu_if(True):
        length = pulses.shortest_in_program(function, concrete_program, np.asarray(u0), t1, inputs)
    return np.float32(length)


def traced_pulse(run: Run) -> Numbers:
    """Return the shortest pulse that traced numbers may decide, or infinity. It is traced itself.

    The search refines a grid of times as far as it needs to, which suits no compiled program. So
    the program calls back to Python, but only if some traced number can affect a pulse's timing.
    """
    shortest: Numbers = math.inf
    for function in _functions_of_time(run):
        for values in run.structure.variants(run.values):
            if not _has_traced_timing(function, values):
                continue
            with_derived = function.with_derived(values)
            parameters = [jnp.asarray(with_derived[name], float) for name in function.names]
            constants = list(function.function.float64_program.consts)
            length = jax.pure_callback(
                partial(_search_on_host, function, _horizon(run)),
                jax.ShapeDtypeStruct((), np.float32),
                *lax.stop_gradient((jnp.array(run.u0, float), parameters, constants)),
                vmap_method="sequential",
            )
            shortest = jnp.minimum(shortest, length)
    return shortest
