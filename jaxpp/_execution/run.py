"""A run: a model, a start, a clock and a seed, checked and ready for the engine."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import choice, is_traced, per_state, positive_number, real_array, whole_number
from .._model import rules
from .._model.model import Model, default_start, structure_of, unchecked_copy, values_of
from .._model.structure import ModelStructure
from .._random.counts import LARGEST_MEAN
from .._solver.loop import Loop
from .._solver.outcome import Outcome
from .._solver.plan import REVISION, Method, Plan
from .._solver.problem import Start, Thresholds
from .._solver.schemes import SCHEMES
from .._solver.step import Stepper
from .._solver.time_grid import TimeGrid, count_steps
from .thresholds import thresholds_of

EXTINCTION_THRESHOLD = None
"""The default of every call: each species' threshold comes from its scale. See thresholds.py."""
MOST_STEPS = 10**9
Numbers = Any
"""An array of NumPy's on the host, or of JAX's under a trace."""


class UnrevisedStep(float):
    """The dt of a stored result of revision 1. A run with it keeps to that revision's rules."""


class Inputs(NamedTuple):
    """What a job reads from a run besides the model. Each may differ from point to point."""

    first: Numbers = None  # the number of a row's first path
    paths: Numbers = None  # how many of a tile's paths count
    thresholds: Numbers = None  # (species,), in the place of the run's extinction thresholds
    # The case of a long-run study. `Case` and `Start` explain these.
    is_resident: Numbers = None
    is_invader: Numbers = None
    scale: Numbers = None
    totals: Numbers = None
    offsets: Numbers = None
    stationary: Numbers = None
    weights: Numbers = None  # of the control variates for an invasion rate
    # A clock that pilots have chosen: the step, and counts of steps.
    h: Numbers = None
    burn_steps: Numbers = None
    window_steps: Numbers = None
    save_every: Numbers = None
    # For the control variates of a batch's time averages.
    average_scale: Numbers = None
    average_weights: Numbers = None
    parameter_sizes: Numbers = None  # to which the steps of finite differences are relative

    def changes(self) -> dict[str, Numbers]:
        """Return the fields that are set, named so that `Run.changed` takes them as inputs."""
        return {f"_{name}": x for name, x in self._asdict().items() if x is not None}

    def time_grid(self, blocks: int | None = None) -> TimeGrid:
        """Return the clock that these inputs hold."""
        steps = self.burn_steps + self.window_steps
        return TimeGrid(self.h, steps, self.burn_steps, 0 * self.h, blocks, self.save_every)


def _densities(start: Start) -> list[Any]:
    return [w * 2.0**e for w, e in zip(start.mantissa, start.exponent, strict=True)]


class Run(eqx.Module):
    model: Model
    start: Start
    thresholds: list[Any]
    time_grid: TimeGrid
    seed: Any
    plan: Plan = eqx.field(static=True)
    thresholds_are_default: Sequence[
        Any
    ]  # for each species, whether the user has left its limit out
    inputs: Inputs = Inputs()

    def replace(self, **fields: Any) -> "Run":
        return dataclasses.replace(self, **fields)

    def with_method(self, **choices: Any) -> "Run":
        """Return a copy with other values for some fields of the plan's `Method`."""
        method = dataclasses.replace(self.plan.method, **choices)
        return self.replace(plan=dataclasses.replace(self.plan, method=method))

    def with_outputs(self, **choices: Any) -> "Run":
        """Return a copy with other values for some fields of the plan's `Outputs`."""
        outputs = dataclasses.replace(self.plan.outputs, **choices)
        return self.replace(plan=dataclasses.replace(self.plan, outputs=outputs))

    def with_compilation(self, **choices: Any) -> "Run":
        """Return a copy with other values for some fields of the plan's `Compilation`."""
        compilation = dataclasses.replace(self.plan.compilation, **choices)
        return self.replace(plan=dataclasses.replace(self.plan, compilation=compilation))

    def marked_as_checked(self) -> "Run":
        """Return a copy whose program trusts its input, which the host has checked."""
        return self.replace(plan=dataclasses.replace(self.plan, checked=True))

    @property
    def structure(self) -> ModelStructure:
        return structure_of(self.model)

    @property
    def values(self) -> dict[str, Any]:
        return values_of(self.model)

    @property
    def u0(self) -> list[Any]:
        return _densities(self.start)

    def value(self, name: str) -> Any:
        """Return the value of a parameter, a variance or a starting density, by its name."""
        variable = self.structure.variables[name]
        if variable.state is not None:
            return self.u0[variable.state]
        if name not in self.values and name in self.structure.array_entries:
            whole_number, place = self.structure.array_entries[name]
            return self.values[whole_number][place]
        return self.values[variable.square_of] ** 2 if variable.square_of else self.values[name]

    def with_changes(self, changes: Mapping[str, Any]) -> "Run":
        """Return a copy with other values for such names, or for `inputs`. Nothing is checked."""
        values, inputs = dict(self.values), self.inputs
        mantissa, exponent = map(list, self.start[:2])
        for name, value in changes.items():
            if (variable := self.structure.variables.get(name)) is None:
                inputs = inputs._replace(**{name.removeprefix("_"): value})
            elif variable.state is not None:
                mantissa[variable.state], exponent[variable.state] = value, np.int32(0)
            else:
                values[variable.square_of or name] = value**0.5 if variable.square_of else value
        start = self.start._replace(mantissa=mantissa, exponent=exponent)
        return self.replace(model=unchecked_copy(self.model, values), start=start, inputs=inputs)

    def packed(self) -> "Run":
        """Put a large model's matrices into arrays, which a program takes faster than entries."""
        return self.replace(model=unchecked_copy(self.model, self.structure.packed(self.values)))

    @property
    def commonly_varied(self) -> list[str]:
        """The parameters that users often vary; none if they are too many to vary all at once."""
        names = [
            name
            for name, x in self.structure.variables.items()
            if x.switchable and name in self.values
        ]
        return names if len(names) <= 48 and not self.structure.rates.in_arrays else []

    def batched_over(self, names: Sequence[str]) -> "Run":
        """Ready for a vmap over these names, in which each path's draws serve every point."""
        plan, moved = self.plan, any(self.structure.variables[name].moves_events for name in names)
        return self.with_compilation(
            shares_waiting_times=plan.compilation.shares_waiting_times or bool(names),
            jump_rates_differ=plan.compilation.jump_rates_differ or moved,
        )

    def finer(self, m: int) -> "Run":
        return self.replace(time_grid=self.time_grid.finer(m)).with_method(
            history_capacity=self.plan.method.history_capacity * m
        )

    def outcomes(self, indices: Array) -> Outcome:
        """Run the paths with these numbers. This is the one door to the engine."""
        if (
            self.plan.compilation.for_accelerator is None
        ):  # under a user's trace, the device is not yet known
            plain, shaped = (
                partial(Run.outcomes, self.with_compilation(for_accelerator=x))
                for x in (False, True)
            )
            return jax.lax.platform_dependent(indices, cpu=plain, default=shaped)
        limits = self.thresholds if self.inputs.thresholds is None else list(self.inputs.thresholds)
        thresholds = Thresholds(limits, self.thresholds_are_default)
        stepper = Stepper(
            self.structure, self.values, self.start, thresholds, self.time_grid, self.plan
        )
        return Loop(stepper).paths(self.seed, indices)


def _start(model: Model, u0: Any) -> Start:
    if u0 is None and (u0 := default_start(model)) is None:
        raise ValueError(f"u0 is needed: one number for each of {', '.join(model.states)}.")
    mantissas, exponents = [], []
    for state, entry in zip(model.states, per_state("u0", u0, model.states), strict=True):
        if np.ndim(entry):
            raise ValueError("u0 must hold one number per state. For many starts use jax.vmap.")
        exponent = 0
        if not is_traced(entry):
            if not 0 <= entry < np.inf:
                raise ValueError(f"u0 must be finite and >= 0, but is {entry:g} for {state}.")
            if entry and not 1e-30 < entry < 1e30:
                entry, exponent = np.frexp(entry)
        mantissas.append(entry)
        exponents.append(np.int32(exponent))
    return Start(mantissas, exponents)


def _seed(seed: Any, key: Any) -> Any:
    """Two 32-bit words, the same for seed=n as for key=jax.random.key(n)."""
    if key is None:
        if is_traced(seed):
            return jnp.stack([jnp.uint32(0), jnp.asarray(seed).astype(jnp.uint32)])
        return np.array(
            [0, whole_number("seed", 0 if seed is None else seed, 0, 2**32 - 1)], np.uint32
        )
    if seed is not None:
        raise ValueError("Both seed and key were given. Keep one of them.")
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"key must be one key from jax.random.key, but got {key!r}. Or use seed=.")
    return words if len(words) == 2 else words[:2] + words[2:] * np.uint32(2654435761)


def _clock(t1: Any, dt: Any, burn_in: Any) -> TimeGrid:
    t1, dt, burn_in = (
        positive_number("t1", t1),
        positive_number("dt", dt),
        positive_number("burn_in", burn_in, zero=True),
    )
    if burn_in >= t1:
        raise ValueError(f"burn_in must be less than t1={t1:g}, but is {burn_in:g}. Raise t1.")
    if t1 / dt > MOST_STEPS:
        raise ValueError(
            f"t1={t1:g} and dt={dt:g} make {t1 / dt:.3g} steps; the limit is {MOST_STEPS:.0e}. "
            "Raise dt or lower t1."
        )
    return TimeGrid.build(t1, count_steps(t1, dt), burn_in)


def check_step_limits(run: Run) -> None:
    """Refuse events that are too frequent for the step. Parameters may be arrays."""
    h = float(run.time_grid.h)
    found = rules.step_rules(run.structure, run.values, h, run.plan.method.sampler)
    rules.enforce(found, run.values, f" Lower dt, which is {h:g}.")


def build_run(
    model: Model,
    *,
    u0: Any,
    t1: Any,
    dt: Any,
    burn_in: Any = 0.0,
    seed: Any = None,
    key: Any = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: Any = EXTINCTION_THRESHOLD,
) -> Run:
    structure_of(model)
    for name, value in values_of(model).items():
        if np.ndim(value):
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but a run takes one number. "
                "For many values use jaxpp.sweep or jax.vmap."
            )
    method = Method(
        scheme=choice("scheme", scheme, SCHEMES),
        sampler=choice("sampler", sampler, LARGEST_MEAN),
        revision=1 if isinstance(dt, UnrevisedStep) else REVISION,
    )
    # One dtype, however the numbers were typed, so that the compiled program is reused.
    values = {name: real_array(name, value) for name, value in values_of(model).items()}
    start = _start(model, u0)
    thresholds = thresholds_of(structure_of(model), values, _densities(start), extinction_threshold)
    run = Run(
        model=unchecked_copy(model, values),
        start=start,
        thresholds=list(thresholds.levels),
        time_grid=_clock(t1, dt, burn_in),
        seed=_seed(seed, key),
        plan=Plan(method),
        thresholds_are_default=thresholds.are_default,
    )
    check_step_limits(run)
    return run
