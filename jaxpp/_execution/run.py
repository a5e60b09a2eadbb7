"""A run: a model with its start, its time grid and its seed, checked and ready for the solver.

`build_run` makes one from a user's arguments. A `Run` is an immutable pytree. Its numbers are the
arguments of a compiled program, so they can change from call to call. Its `plan` and its model's
structure are static, so a change in either one compiles another program.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import choice, is_traced, per_state, positive_number, real_array, whole_number
from .._model import rules
from .._model.model import Model, stated_start, structure_of, unchecked_copy, values_of
from .._model.structure import ModelStructure
from .._random.counts import LARGEST_MEAN
from .._solver.outcome import Outcome
from .._solver.plan import REVISION, Method, Outputs, Plan
from .._solver.problem import Problem, Start, Thresholds
from .._solver.schemes import SCHEMES
from .._solver.solver import Solver
from .._solver.time_grid import TimeGrid, count_steps
from .thresholds import thresholds_of, watched_stages

Numbers = Any
"""A number or an array: NumPy's on the host, and JAX's under a trace."""

EXTINCTION_THRESHOLD = None
"""The default of every call, under which each species' threshold follows from its scale."""

MOST_STEPS = 10**9
"""The most steps in a run. Steps are counted in int32, which holds about twice as many."""

# A density within these limits is safe in float32, whose range is about 1e-38 to 3e38. A start
# beyond them is split into a mantissa and an exponent.
SMALLEST_PLAIN_DENSITY = 1e-30
LARGEST_PLAIN_DENSITY = 1e30

# A program in which every parameter may vary has an array for each, and slows down with many.
_MOST_VARIED_PARAMETERS = 48

# This prime, near 2**32 divided by the golden ratio, is Knuth's multiplier for hashing.
_HASH_MULTIPLIER = np.uint32(2654435761)

# No parameter's name starts with this, so it tells a field of `Inputs` from a parameter.
_INPUT_PREFIX = "_"


class UnrevisedStep(float):
    """The dt of a stored result of revision 1. A run with it keeps to that revision's rules.

    The mark travels on dt so that no public call needs an argument for it.
    """


class Inputs(NamedTuple):
    """Numbers that a study passes to its job besides the model. Each is None unless it is needed.

    Like a parameter, each may differ from point to point of a batch.

    Attributes:
        first_path: The number of the first path at this point.
        repeated_from: In a batch that repeats failed paths, where this point's group began.
        counted_paths: Paths with this number or a higher one only fill up the last batch.
        thresholds: Extinction thresholds that replace the run's own, (species,).
        is_resident: In an invasion analysis, whether each state is a resident, (states,).
        is_invader: Whether each state belongs to the invader, (states,).
        scale: The logarithm of each state's typical density, (states,).
        totals: The weights of the sums of states that the model conserves.
        offsets: What is added to the paths' first log densities, (rows, states).
        stationary: Whether the start stands for the long run.
        weights: The weights of the control variates for an invasion rate.
        h: The step, where pilot runs have chosen it.
        burn_steps: The number of steps in the burn-in that they have chosen.
        window_steps: The number of steps after that burn-in.
        save_every: The number of steps between two saved points.
        average_scale: Like `scale`, for the control variates of a sweep's time averages.
        average_weights: The weights of those control variates.
        parameter_sizes: The sizes to which the steps of finite differences are relative.
    """

    first_path: Numbers = None
    repeated_from: Numbers = None
    counted_paths: Numbers = None
    thresholds: Numbers = None

    is_resident: Numbers = None
    is_invader: Numbers = None
    scale: Numbers = None
    totals: Numbers = None
    offsets: Numbers = None
    stationary: Numbers = None
    weights: Numbers = None

    h: Numbers = None
    burn_steps: Numbers = None
    window_steps: Numbers = None
    save_every: Numbers = None

    average_scale: Numbers = None
    average_weights: Numbers = None
    parameter_sizes: Numbers = None

    @staticmethod
    def key_of(field: str) -> str:
        """Return the name under which a field stands among the changes to a run."""
        return _INPUT_PREFIX + field

    def changes(self) -> dict[str, Numbers]:
        """Return the fields that are set, in the form that `Run.with_changes` takes."""
        fields = self._asdict()
        return {self.key_of(name): value for name, value in fields.items() if value is not None}

    def time_grid(self, blocks: int | None = None) -> TimeGrid:
        """Return the time grid that these inputs describe. `blocks` is as in `TimeGrid`."""
        return TimeGrid(
            h=self.h,
            steps=self.burn_steps + self.window_steps,
            burn_steps=self.burn_steps,
            burn_fraction=0 * self.h,  # This zero has the dtype of the step.
            blocks=blocks,
            save_every=self.save_every,
        )


def _densities(start: Start) -> list[Numbers]:
    pairs = zip(start.mantissa, start.exponent, strict=True)
    return [mantissa * 2.0**exponent for mantissa, exponent in pairs]


# An Equinox module would take as long to copy as a short simulation takes to run, and a grid makes
# several copies for each point.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """Everything that decides a path, apart from the path's number.

    Attributes:
        model: The model, with one number for each parameter.
        start: The first densities.
        thresholds: The density under which each species counts as extinct.
        time_grid: The steps, and the burn-in.
        seed: Two 32-bit words, from which every path's noise follows.
        plan: The static choices: the method, what to record, and how to compile.
        thresholds_are_default: For each species, whether the user has left its threshold out.
        inputs: Further numbers, which a study passes to its job.
    """

    model: Model
    start: Start
    thresholds: list[Numbers]
    time_grid: TimeGrid
    seed: Numbers
    plan: Plan = dataclasses.field(metadata={"static": True})
    thresholds_are_default: Sequence[Numbers]
    inputs: Inputs = Inputs()

    @property
    def structure(self) -> ModelStructure:
        """All of the model but its numbers."""
        return structure_of(self.model)

    @property
    def values(self) -> dict[str, Numbers]:
        """The model's parameters, by name."""
        return values_of(self.model)

    @property
    def u0(self) -> list[Numbers]:
        """The first density of each state."""
        return _densities(self.start)

    @property
    def watched(self) -> tuple[str, ...]:
        """For each species, the stage that its threshold is on; or its own name, for its total."""
        watched_stages = self.plan.outputs.watched_stages
        return tuple(
            next((stage for stage in stages if stage in watched_stages), species)
            for species, stages in self.structure.species
        )

    @property
    def commonly_varied(self) -> list[str]:
        """The parameters that one program can vary all at once; none if the model is too large."""
        names = [
            name
            for name, variable in self.structure.variables.items()
            if variable.switchable and name in self.values
        ]
        is_too_large = len(names) > _MOST_VARIED_PARAMETERS or self.structure.rates.in_arrays
        return [] if is_too_large else names

    def value(self, name: str) -> Numbers:
        """Return a parameter, a variance such as `sigma1_sq`, or a starting density, by name."""
        variable = self.structure.variables[name]
        if variable.state is not None:
            return self.u0[variable.state]
        if name not in self.values and name in self.structure.array_entries:
            array_name, index = self.structure.array_entries[name]
            return self.values[array_name][index]
        if variable.square_of:
            return self.values[variable.square_of] ** 2
        return self.values[name]

    def replace(self, **fields: Any) -> "Run":
        """Return a copy with other values for some attributes."""
        return dataclasses.replace(self, **fields)

    def with_changes(self, changes: Mapping[str, Numbers]) -> "Run":
        """Return a copy with other numbers. Nothing is checked, so they may be traced or arrays.

        Args:
            changes: New values under any names that `value` takes, or from `Inputs.changes`.
        """
        variables = self.structure.variables
        values = dict(self.values)
        mantissa = list(self.start.mantissa)
        exponent = list(self.start.exponent)
        inputs = self.inputs
        for name, value in changes.items():
            variable = variables.get(name)
            if variable is None:
                inputs = inputs._replace(**{name.removeprefix(_INPUT_PREFIX): value})
            elif variable.state is not None:
                mantissa[variable.state] = value
                exponent[variable.state] = np.int32(0)
            elif variable.square_of:
                values[variable.square_of] = value**0.5
            else:
                values[name] = value
        start = self.start._replace(mantissa=mantissa, exponent=exponent)
        return self.replace(model=unchecked_copy(self.model, values), start=start, inputs=inputs)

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

    def with_packed_values(self) -> "Run":
        """Gather the entries of a large model's matrices into arrays.

        A program takes one array much faster than it takes hundreds of single numbers.
        """
        return self.replace(model=unchecked_copy(self.model, self.structure.packed(self.values)))

    def batched_over(self, names: Sequence[str]) -> "Run":
        """Prepare for a vmap over these parameters, in which all points share each path's noise."""
        compilation = self.plan.compilation
        moves_jumps = any(self.structure.variables[name].moves_events for name in names)
        return self.with_compilation(jump_rates_differ=compilation.jump_rates_differ or moves_jumps)

    def finer(self, substeps: int) -> "Run":
        """Return the same run with each step divided into this many."""
        run = self.replace(time_grid=self.time_grid.finer(substeps))
        return run.with_method(history_capacity=self.plan.method.history_capacity * substeps)

    def outcomes(self, indices: Array) -> Outcome:
        """Simulate the paths with these numbers, (paths,). Every study reaches the solver here."""
        if self.plan.compilation.for_accelerator is None:
            # Under a user's trace the device is not yet known. JAX traces both forms of the loop,
            # and keeps the one that suits the device.
            on_cpu = partial(Run.outcomes, self.with_compilation(for_accelerator=False))
            elsewhere = partial(Run.outcomes, self.with_compilation(for_accelerator=True))
            return jax.lax.platform_dependent(indices, cpu=on_cpu, default=elsewhere)
        return self.solver().solve(self.seed, indices)

    def solver(self) -> Solver:
        """Return this run's solver, with which a job can advance its paths a part at a time."""
        levels = self.thresholds if self.inputs.thresholds is None else list(self.inputs.thresholds)
        thresholds = Thresholds(levels, self.thresholds_are_default)
        problem = Problem(self.structure, self.values, self.start, thresholds, self.time_grid)
        return Solver(problem, self.plan)


def _checked_start(model: Model, u0: object) -> Start:
    if u0 is None:
        u0 = stated_start(model)
    if u0 is None:
        raise ValueError(f"u0 is needed: one number for each of {', '.join(model.states)}.")

    mantissas = []
    exponents = []
    for state, density in zip(model.states, per_state("u0", u0, model.states), strict=True):
        if np.ndim(density):
            raise ValueError("u0 must hold one number per state. For many starts use jax.vmap.")
        mantissa = density
        exponent = 0
        if not is_traced(density):
            if not 0 <= density < np.inf:
                raise ValueError(f"u0 must be finite and >= 0, but is {density:g} for {state}.")
            if density > 0 and not SMALLEST_PLAIN_DENSITY < density < LARGEST_PLAIN_DENSITY:
                mantissa, exponent = np.frexp(density)
        mantissas.append(mantissa)
        exponents.append(np.int32(exponent))
    return Start(mantissas, exponents)


def _words_of_seed(seed: object) -> np.ndarray | Array:
    """Return the two 32-bit words that `jax.random.key(seed)` holds."""
    if is_traced(seed):
        return jnp.stack([jnp.uint32(0), jnp.asarray(seed).astype(jnp.uint32)])
    number = whole_number("seed", 0 if seed is None else seed, minimum=0, maximum=2**32 - 1)
    return np.array([0, number], np.uint32)


def _words_of_key(key: Any) -> np.ndarray | Array:
    """Return two 32-bit words for a key of JAX's, whether it is typed or a raw array."""
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"key must be one key from jax.random.key, but got {key!r}. Or use seed=.")
    if len(words) == 2:
        return words
    # The keys of JAX's generator "rbg" have four words, which we hash into two.
    return words[:2] + words[2:] * _HASH_MULTIPLIER


def _checked_seed(seed: object, key: object) -> np.ndarray | Array:
    if key is None:
        return _words_of_seed(seed)
    if seed is not None:
        raise ValueError("Both seed and key were given. Keep one of them.")
    return _words_of_key(key)


def _checked_time_grid(t1: object, dt: object, burn_in: object) -> TimeGrid:
    t1 = positive_number("t1", t1)
    dt = positive_number("dt", dt)
    burn_in = positive_number("burn_in", burn_in, zero=True)
    if burn_in >= t1:
        raise ValueError(f"burn_in must be less than t1={t1:g}, but is {burn_in:g}. Raise t1.")
    if t1 / dt > MOST_STEPS:
        raise ValueError(
            f"t1={t1:g} and dt={dt:g} make {t1 / dt:.3g} steps; the limit is {MOST_STEPS:.0e}. "
            "Raise dt or lower t1."
        )
    return TimeGrid.build(t1, count_steps(t1, dt), burn_in)


def check_step_limits(run: Run) -> None:
    """Raise a ValueError if jumps or impulses are too frequent for the step.

    The run's parameters may be arrays over the points of a grid.
    """
    h = float(run.time_grid.h)
    step_rules = rules.step_rules(run.structure, run.values, h, run.plan.method.sampler)
    rules.enforce(step_rules, run.values, f" Lower dt, which is {h:g}.")


def build_run(
    model: Model,
    *,
    u0: object,
    t1: object,
    dt: object,
    burn_in: object = 0.0,
    seed: object = None,
    key: object = None,
    scheme: str = "split",
    sampler: str = "poisson",
    extinction_threshold: object = EXTINCTION_THRESHOLD,
) -> Run:
    """Check the arguments that all studies share, and make a run of them.

    The arguments are those of `jaxpp.simulate`, as the user gave them. The run still has to pass
    `preflight`, which looks at the rates and completes the plan.
    """
    structure = structure_of(model)  # This refuses anything that is not a model.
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

    # All numbers get one dtype, so that r=1 and r=1.0 share a compiled program.
    values = {name: real_array(name, value) for name, value in values_of(model).items()}
    start = _checked_start(model, u0)
    thresholds = thresholds_of(structure, values, _densities(start), extinction_threshold)
    run = Run(
        model=unchecked_copy(model, values),
        start=start,
        thresholds=list(thresholds.levels),
        time_grid=_checked_time_grid(t1, dt, burn_in),
        seed=_checked_seed(seed, key),
        plan=Plan(method, Outputs(watched_stages=watched_stages(structure, extinction_threshold))),
        thresholds_are_default=thresholds.are_default,
    )
    check_step_limits(run)
    return run
