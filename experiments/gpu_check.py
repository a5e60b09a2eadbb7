"""Compile jaxpp's programs for a GPU, with no device, and count what a step costs there.

This is `make gpu-check`. Its figures are counts read from the compiled programs, and not times;
gpu_counts.py says how they are made. Each public call is made as if a GPU were present, and is
stopped when it asks for its first program. The exit status is 1 if a target is missed.

Arguments such as 'sweep*' limit the work to the rows with those names.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import math
import sys
from collections.abc import Callable, Sequence
from fnmatch import fnmatch
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import gpu_answers
import gpu_counts
import gpu_models
import jax
import numpy as np
from benchmarks.entries import variant
from gpu_models import figure_4
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

import jaxpp as pp
from jaxpp._execution import batches, machine
from jaxpp._execution.run import Run
from jaxpp._random.keys import BLOCK
from jaxpp._risk import sampler
from jaxpp._risk.replica import PARTICLES
from jaxpp._solver.xla.loop_shapes import blocks_drawn_on_a_gpu

POINTS = 256
PATHS = 1024
STEPS = 2048
DT = 0.125

# These studies compile no loop over steps of their own. `grad` differentiates the user's function.
_WITHOUT_A_PROGRAM = ("equilibria", "linear_noise", "grad")


class Program(NamedTuple):
    """A traced program, which is counted as if it took `STEPS` steps.

    Attributes:
        lanes: The number of its paths, over all points.
        main_passes: The passes that its outermost loop of open length then makes.
    """

    jaxpr: ClosedJaxpr
    lanes: int
    main_passes: int


class Counts(NamedTuple):
    """What a program costs. As a target, each is the most that is allowed."""

    launches_per_step: float = math.inf
    bytes_per_path_step: float = math.inf
    waits_per_step: float = math.inf
    memory_per_path: float = math.inf


PLAIN_TARGET = Counts(launches_per_step=2, bytes_per_path_step=45, waits_per_step=1 / 40)
GENERAL_JUMPS_TARGET = Counts(launches_per_step=8, waits_per_step=1 / 4)
MILLION_PATHS_TARGET = Counts(memory_per_path=1500)


class Work(NamedTuple):
    """One row of the table."""

    name: str
    trace: Callable[[], Program]
    target: Counts | None = None
    gpus: Sequence[str] = ("A100",)


class _ProgramWanted(Exception):
    """Stops a public call, and carries the program that it was about to compile."""


def _steps_in_a_pass(run: Run, paths: int) -> int:
    """The steps in one pass of the solver's main loop. A term with a memory draws one block."""
    state = jax.eval_shape(lambda: run.solver().init(run.seed, np.arange(1)))
    has_memory = bool(jax.tree.leaves(state.path.memories))
    return BLOCK if has_memory else BLOCK * blocks_drawn_on_a_gpu(paths)


def _stop_at_batch(function: Any, static: tuple, arguments: tuple, *_: object) -> None:
    _, paths = static
    run, points, _ = arguments
    point_count = max(map(len, points.values()), default=1)
    jaxpr = function.trace(*static, *arguments).jaxpr
    raise _ProgramWanted(Program(jaxpr, point_count * paths, STEPS // _steps_in_a_pass(run, paths)))


def _stop_at_replicas(function: Any, static: tuple, arguments: tuple, *_: object) -> None:
    *_, replicas = arguments
    jaxpr = function.trace(*static, *arguments).jaxpr
    raise _ProgramWanted(Program(jaxpr, len(replicas) * PARTICLES, main_passes=STEPS))


def first_program(call: Callable[[], object]) -> Program:
    """Return the first program that a public call would compile for a GPU."""
    with (
        patch.object(batches, "compiled", _stop_at_batch),
        patch.object(sampler, "compiled", _stop_at_replicas),
    ):
        try:
            call()
        except _ProgramWanted as wanted:
            return wanted.args[0]
    raise RuntimeError("The call has ended without compiling a program.")


def _window(model: pp.Model, paths: int = PATHS) -> dict[str, Any]:
    return {"u0": [1] * len(model.states), "t1": STEPS * DT, "dt": DT, "paths": paths}


def _sweep(build_model: Callable[[], pp.Model], axis: str = "sigma1") -> Program:
    model = build_model()
    grid = {axis: np.linspace(0.5, 0.9, POINTS)}
    return first_program(partial(pp.sweep, model, grid, **_window(model), control_variates=False))


def _simulate(paths: int) -> Program:
    return first_program(partial(pp.simulate, figure_4(), **_window(figure_4(), paths)))


def _sensitivity(build_model: Callable[[], pp.Model], name: str) -> Program:
    model = build_model()
    options = _window(model) | {"control_variates": False}
    return first_program(partial(pp.sensitivity, model, [name], **options))


def _users_vmap(build_model: Callable[[], pp.Model]) -> Program:
    """Under a user's trace the number of steps is fixed, so only inner loops have open lengths."""
    model = build_model()

    def averages(sigma: jax.Array) -> jax.Array:
        return pp.simulate(model.replace(sigma1=sigma), **_window(model)).time_average

    jaxpr = jax.make_jaxpr(jax.vmap(averages))(np.zeros(POINTS, np.float32))
    return Program(jaxpr, POINTS * PATHS, gpu_counts.ASSUMED_PASSES)


def all_work() -> list[Work]:
    """List figure 4 in its main uses, a sweep of each kind of model, and each study."""
    both = tuple(gpu_counts.GPUS)
    with_jumps = partial(variant, "general jumps")
    work = [
        Work("figure 4: sweep", partial(_sweep, figure_4), PLAIN_TARGET, both),
        Work("figure 4: jit and vmap of simulate", partial(_users_vmap, figure_4), PLAIN_TARGET),
        Work("figure 4: simulate a million paths", partial(_simulate, 10**6), MILLION_PATHS_TARGET),
        Work("figure 4: pathwise sensitivity", partial(_sensitivity, figure_4, "r")),
        Work("with general jumps: sweep", partial(_sweep, with_jumps), GENERAL_JUMPS_TARGET),
        Work(
            "with general jumps: jit and vmap of simulate",
            partial(_users_vmap, with_jumps),
            GENERAL_JUMPS_TARGET,
        ),
        Work(
            "with general jumps: differences",
            partial(_sensitivity, with_jumps, "jump_rate"),
            GENERAL_JUMPS_TARGET,
        ),
    ]
    for kind, build_model in gpu_models.KINDS.items():
        target = GENERAL_JUMPS_TARGET if kind == "general jumps" else None
        work.append(Work(f"one state: {kind}", partial(_sweep, build_model, axis="r"), target))
    for study in gpu_answers.STUDIES:
        if study.__name__ not in _WITHOUT_A_PROGRAM:
            work.append(Work(f"study: {study.__name__}", partial(first_program, study)))
    return work


@cache  # Several studies share one program.
def count_program(program: Program, gpu: str) -> Counts:
    arguments = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in program.jaxpr.in_avals]
    compiled = gpu_counts.compile_for(gpu, jaxpr_as_fun(program.jaxpr), tuple(arguments))
    cost = gpu_counts.count(compiled, program.main_passes)
    memory = compiled.memory_analysis()
    return Counts(
        launches_per_step=cost.launches / STEPS,
        bytes_per_path_step=cost.bytes_moved / STEPS / program.lanes,
        waits_per_step=cost.waits / STEPS,
        memory_per_path=(memory.temp_size_in_bytes + memory.output_size_in_bytes) / program.lanes,
    )


def report(work: Work) -> bool:
    """Print a row for each GPU, and return whether any has missed its target."""
    program = work.trace()
    has_missed = False
    for gpu in work.gpus:
        counts = count_program(program, gpu)
        judgement = ""
        if work.target:
            is_met = all(np.less_equal(counts, work.target))
            judgement = "met" if is_met else "MISSED"
            has_missed |= not is_met
        cells = [
            work.name,
            gpu,
            f"{program.lanes:,}",
            f"{counts.launches_per_step:.1f}",
            f"{counts.bytes_per_path_step:,.0f}",
            f"{1 / counts.waits_per_step:.3g}" if counts.waits_per_step else "no waits",
            f"{counts.memory_per_path:,.0f}",
            judgement,
        ]
        print("| " + " | ".join(cells) + " |", flush=True)
    return has_missed


def main(patterns: Sequence[str]) -> int:
    print(
        "| work | GPU | paths in a batch | launches a step | bytes a path-step "
        "| steps between waits | memory a path, bytes | target |"
    )
    print("|---" * 8 + "|")
    wanted = [work for work in all_work() if any(fnmatch(work.name, x) for x in patterns)]
    with (
        patch.object(machine, "is_accelerator", return_value=True),
        patch.object(machine, "free_memory", return_value=gpu_counts.GPUS["A100"].memory),
    ):
        misses = [report(work) for work in wanted]
    return int(any(misses))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or ["*"]))
