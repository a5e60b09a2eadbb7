"""Compile a traced function once for each device, and say so if that takes long."""

import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from . import disk_cache, machine
from .identity import name_of

_ONE_AT_A_TIME = threading.Lock()
_MEANWHILE: set[Callable[[], Any]] = set()
# XLA uses half of a CPU's 512-bit vectors unless asked. With them JAX 0.10.2 can get arctan wrong,
# so all these options are kept to operations that the tests cover.
_ALWAYS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a tile of its own, and a barrier must last until operations are fused.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
# A library's call costs more than it saves on our short sums, and a whole loop cannot hold one.
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# XLA makes one kernel of a small loop, and aborts the process if it finds a barrier there.
_WITH_BARRIERS = {
    "xla_disable_hlo_passes": f"{_ALWAYS['xla_disable_hlo_passes']},small-while-loop-hoisting"
}
_THOROUGH = {"xla_cpu_copy_insertion_use_region_analysis": True}
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    # XLA compiles 32 parts side by side, and pays for the split even where cores are few.
    "xla_cpu_parallel_codegen_split_count": min(machine.cores(), 32),
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
QUICK_WORK = 25 * 10**6
"""Path-steps, each with noise of its own, up to which a quick program serves any model.

Such a program compiles in half the time. Where steps work on exponents it runs at half the speed,
but this much work loses less by that than a second compilation would take.
"""


@cache
def _known(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """Return those of the options that this version of XLA takes."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return tuple(x for x in options if len(options) > 1 and _known((x,)))
    return options


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _announced() -> Iterator[None]:
    def announce() -> None:
        print("jaxpp is compiling a program for this model...", file=sys.stderr, flush=True)

    timer = threading.Timer(3 if is_interactive() else 15, announce)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Program(NamedTuple):
    """A compiled function. It is called without the static arguments."""

    executable: Any
    results: Any = None  # their tree, if the executable takes and gives plain lists

    def __call__(self, *arguments: Any) -> Any:
        if self.results is None:
            return self.executable(*arguments)
        return jax.tree.unflatten(self.results, self.executable(*jax.tree.leaves(arguments)))


@lru_cache(512)
def _slot(*key: Any) -> list[Program]:
    """Where a compiled program is kept."""
    return []


def while_compiling(task: Callable[[], Any]) -> None:
    """Run it when XLA next compiles, which leaves Python idle. Its result or error is dropped."""
    _MEANWHILE.add(task)


def _compiled(traced: Any, device: Any, options: Any) -> Any:
    """Compile a trace, or load it from disk. A program that calls the host cannot be kept."""
    lowered = traced.lower()
    text = lowered.as_text() if disk_cache.folder() else "callback"
    name = None if "callback" in text else f"{disk_cache.machine_of(device)}{options}{text}"
    with ThreadPoolExecutor(1) as pool:
        while _MEANWHILE:
            pool.submit(_MEANWHILE.pop())
        if name and (kept := disk_cache.read(name)):
            trees = lowered.in_tree, lowered.out_tree
            with suppress(jax.errors.JaxRuntimeError):
                return deserialize_and_load(kept, *trees, device.client, [device])
        executable = lowered.compile(dict(options))
    if name:
        with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            disk_cache.keep(name, serialize(executable)[0])
    return executable


def _exported(function: Any, static: Any, arguments: Any) -> bytes:
    """Trace the function, and serialise that trace together with the tree of its results."""
    leaves, tree = jax.tree.flatten(arguments)
    trees = []

    def flat(*leaves: Any) -> Any:
        results, found = jax.tree.flatten(function(*static, *jax.tree.unflatten(tree, leaves)))
        trees.append(found)
        return results

    module = jax.export.export(jax.jit(flat), platforms=["cpu"])(*leaves).serialize()
    return pickle.dumps((module, trees[0]))


def compiled(
    function: Any,
    static: Any,
    arguments: Any,
    device: Any,
    elementary: bool,
    quick: bool,
    barriers: bool = False,
) -> Program:
    """Find or make the program of a jitted function, for arguments of these types.

    XLA gets most of our options only if the rates are `elementary`. If `identity` can name the
    call, its trace is kept on disk as well, so that a later process skips the tracing too.
    `barriers` says that any of its loops may hold an optimisation barrier.
    """
    with _ONE_AT_A_TIME, _announced():
        wanted = _ALWAYS | (_QUICK if quick else _THOROUGH) | (_WITH_BARRIERS if barriers else {})
        usable = elementary and device.platform == "cpu"
        wanted = (wanted if usable else {}) | _NO_LIBRARY
        options = _known(tuple(wanted.items())) if device.platform == "cpu" else ()
        checks = jax.config.jax_debug_nans, jax.config.jax_debug_infs  # type: ignore[attr-defined]
        keeps = usable and not any(checks) and disk_cache.folder()
        if keeps and (name := name_of((function.__wrapped__, static, arguments))):
            if not (slot := _slot(name, device, options)):
                if not (kept := disk_cache.read(name)):
                    disk_cache.keep(name, kept := _exported(function, static, arguments))
                module, results = pickle.loads(kept)
                call = jax.jit(jax.export.deserialize(module).call)
                traced = call.trace(*jax.tree.leaves(arguments))
                slot.append(Program(_compiled(traced, device, options), results))
            return slot[0]
        traced = function.trace(*static, *arguments)
        if not (slot := _slot(traced.jaxpr, traced.in_tree, device, options, checks)):
            slot.append(Program(_compiled(traced, device, options)))
        return slot[0]
