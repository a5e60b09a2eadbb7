"""Run a job over numbered paths, a tile at a time.

A job is a hashable function of a run and an array of path numbers. It returns arrays with
the paths on the leading axis.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._solver.arithmetic import can_fix_exponents
from .._solver.outcome import Outcome, Status
from .._solver.schemes import SCHEMES
from .._tracing.function import TracedFunction
from .._tracing.rates import Rates
from . import machine
from .compiling import compiled
from .fused_loops import with_fused_loops
from .preflight import is_defined, with_history_capacity
from .run import Run

Job = Callable[[Run, Array], Any]
_BY_ARCTAN = {"atan", "atan2", "asin", "acos"}


def run_batch(job: Job, paths: int, run: Run, points: Mapping[str, Array], first: Array) -> Any:
    """Paths first, first + 1, ... at each of the points, which lead the result's axes if given."""
    indices = first + jnp.arange(paths, dtype=jnp.int32)
    if not points:
        return job(run, indices)
    if len(next(iter(points.values()))) == 1:  # a vmap would only trace the loops again
        point = {name: x[0] for name, x in points.items()}
        return jax.tree.map(lambda x: x[None], job(run.with_changes(point), indices))
    return jax.vmap(lambda changes: job(run.with_changes(changes), indices))(points)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted_batch(job: Job, paths: int, run: Run, points: Mapping[str, Array], first: Array) -> Any:
    """The tile's results, and a list of any numbers that only the compiler needs."""
    results = partial(run_batch, job, paths, run, points, first)
    return (
        with_fused_loops(results, first < 0)
        if run.plan.compilation.fuses_loops
        else (results(), [])
    )


def _general(run: Run, points: Mapping[str, Any]) -> dict[str, Any]:
    """The same points, each with its own value of every ordinary parameter."""
    structure, count = run.structure, len(next(iter(points.values())))
    found = {name: np.full(count, run.values[name]) for name in run.commonly_varied}
    for name, values in points.items():
        root = name in structure.variables and structure.variables[name].square_of
        found[root or name] = values**0.5 if root else values
    return found


def _failed(result: Any, axes: int) -> np.ndarray:
    """Mark, on the leading axes, each status NUMERICAL; or each NaN if there is no status."""
    leaves = jax.tree.leaves(result._replace(cause=None) if isinstance(result, Outcome) else result)
    leaves = [x for x in leaves if x.dtype.kind == "i"] or leaves
    flags = [np.isnan(x) if x.dtype.kind == "f" else x == Status.NUMERICAL for x in leaves]
    return np.any([x.any(axis=tuple(range(axes, x.ndim))) for x in flags], axis=0)


def _functions_in(holder: object) -> Iterator[TracedFunction]:
    """Yield each of the user's functions that a job or a model holds, at any depth."""
    if isinstance(holder, TracedFunction):
        yield holder
    elif isinstance(holder, Rates):
        yield from _functions_in(holder.functions)
    elif dataclasses.is_dataclass(holder):
        for field in dataclasses.fields(holder):
            if field.compare:  # The other fields have no effect on the program.
                yield from _functions_in(getattr(holder, field.name))
    elif isinstance(holder, list | tuple | frozenset):
        for part in holder:
            yield from _functions_in(part)


def _is_elementary(job: Job, run: Run) -> bool:
    """Whether the compiler's faster options are safe, with which it can get arctan wrong."""
    has_arctan = any(
        x.operations & _BY_ARCTAN for x in _functions_in([job, run.structure, run.plan])
    )
    return all(x.is_elementary for x in run.structure.functions) and not has_arctan


def needs_barriers(run: Run) -> bool:
    """Whether its steps work on exponents. If not, a quick program runs as fast as any other."""
    rates, rescales = (
        run.structure.rates,
        any(x.traits.needs_free_exponents for x in run.structure.terms),
    )
    return bool(rescales or rates.past) or not can_fix_exponents(rates, frozenset())


class OutOfMemoryError(MemoryError):
    """A device has run out of memory."""


class BatchRunner:
    """Calls `tile` from many threads, with one trace, and one compilation for each device.

    A rate that rises far above its start can carry a density out of range within a span, and a
    state that reaches 0 can make a rate 0 / 0. Leaving such paths out would bias the means against
    outbreaks and extinctions, so they are taken from a second, slower, careful program.
    """

    def __init__(
        self,
        job: Job,
        paths: int,
        run: Run,
        quick: bool = False,
        general: bool = False,
        stop: float = np.inf,
    ) -> None:
        """A `quick` program compiles sooner, and runs more slowly if it `needs_barriers`.

        A `general` one is slower too, but serves whichever parameters the points vary. The paths
        from the number `stop` on only fill a tile, and are not repeated if they fail.
        """
        self._general = general and bool(run.commonly_varied)
        run = run.batched_over(run.commonly_varied) if self._general else run
        self._job, self._paths, self._run, self._quick = job, paths, run, quick
        self._stop = stop
        self._ready: dict[tuple[Any, ...], tuple[Run, Any]] = {}
        self._half: BatchRunner | None = None

    def _compiled(self, device: Any, careful: bool, room: int, rest: Any) -> tuple[Run, Any]:
        """The run on the device, and its program."""
        if (key := (device, careful, room)) not in self._ready:
            accelerated, fixed = machine.is_accelerator(device), (self._job, self._paths)
            stepwise = jax.config.jax_disable_jit  # type: ignore[attr-defined]
            elementary = _is_elementary(self._job, self._run)
            # Only then does XLA get our options; if not, small and large work share a program.
            tuned = elementary and not accelerated
            quick = tuned and (self._quick or not needs_barriers(self._run))
            barriers = tuned and not quick and self._paths > 1
            run = (
                self._run.packed()
                .with_compilation(
                    for_accelerator=accelerated,
                    quick=quick,
                    keeps_barriers=barriers,
                    fuses_loops=not (accelerated or barriers or stepwise),
                )
                .with_method(history_capacity=room)
            )
            run = jax.device_put(
                run.with_method(careful=True, renormalise_every=1) if careful else run, device
            )
            arguments, options = (run, *jax.device_put(rest, device)), (elementary, quick, barriers)
            program = compiled(_jitted_batch, fixed, arguments, device, *options)
            self._ready[key] = run, partial(_jitted_batch, *fixed) if stepwise else program
        return self._ready[key]

    def memory(self, device: Any, points: Mapping[str, np.ndarray]) -> int:
        """The bytes that one call needs."""
        program = self._compiled(
            device, False, self._run.plan.method.history_capacity, (points, np.int32(0))
        )[1]
        found = program.memory_analysis()
        return int(found.temp_size_in_bytes + found.output_size_in_bytes)

    def once(
        self,
        device: Any,
        points: Mapping[str, Any],
        first: int,
        time_grid: Any = None,
        careful: bool = False,
    ) -> Any:
        """Run one tile, from the path number `first`, and repeat none of its failed paths."""
        own = self._run if time_grid is None else self._run.replace(time_grid=time_grid)
        room = with_history_capacity(own, points, self._paths).plan.method.history_capacity
        points = _general(own, points) if self._general and points else points
        try:
            # A program takes NumPy's arrays to its device in a fraction of `device_put`'s time.
            rest = points, np.int32(first)
            run, program = self._compiled(device, careful, room, rest)
            run = run if time_grid is None else run.replace(time_grid=time_grid)
            return jax.device_get(program(run, *rest)[0])
        except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise OutOfMemoryError(
                f"{device} has too little memory. Lower memory=, or free some."
            ) from error

    def _in_halves(self, device: Any, points: Mapping[str, Any], first: int, time_grid: Any) -> Any:
        assert self._half is not None
        parts = [
            self._half(device, points, first + k * self._half._paths, time_grid) for k in (0, 1)
        ]
        axis = int(bool(points))
        return jax.tree.map(
            lambda *x: np.concatenate(x, axis).take(range(self._paths), axis), *parts
        )

    def __call__(
        self, device: Any, points: Mapping[str, np.ndarray], first: int, time_grid: Any = None
    ) -> Any:
        """`clock` takes the place of the run's. A tile that does not fit is halved from then on."""
        if self._half is None:
            try:
                return self._whole(device, points, first, time_grid)
            except OutOfMemoryError:
                if self._paths == 1:
                    raise
                half = -(-self._paths // 2)
                self._half = BatchRunner(
                    self._job, half, self._run, self._quick, self._general, self._stop
                )
        return self._in_halves(device, points, first, time_grid)

    def _whole(self, device: Any, points: Mapping[str, Any], first: int, time_grid: Any) -> Any:
        """Run one tile, and take the paths that left the range from the careful program."""
        run, result = self._run, self.once(device, points, first, time_grid)
        if run.plan.method.careful or not SCHEMES[run.plan.method.scheme].splits:
            return result
        failed = _failed(result, 2 if points else 1) & (first + np.arange(self._paths) < self._stop)
        if points and failed.any():
            failed &= is_defined(run, points)[:, None]
        if not failed.any():
            return result

        def mend(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            return np.where(
                failed.reshape(failed.shape + (1,) * (old.ndim - failed.ndim)), new, old
            )

        return jax.tree.map(mend, result, self.once(device, points, first, time_grid, careful=True))
