"""Compile a JAX program for a GPU that is not present, and count what it would do there.

XLA can compile for a description of a device. Its output is text in its own language, HLO, in which
each `fusion` or `copy` is one launch of a kernel. A loop whose length is known at compile time runs
without the host. Any other loop waits for the host on each pass, and so does each branch.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.stages import Compiled

# A loop of open length inside the main one is taken to make this many passes.
ASSUMED_PASSES = 4
# The loops that draw jumps take several turns in a pass. They make one pass, at the jump rates of
# the models that are counted.
_LOOP_OVER_JUMPS = re.compile(r'(count_arrivals|next_reactions)\)*/while"')

# The counts do not depend on the machine code of the kernels, so no time is spent to optimise it.
_QUICK_CODE = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}


class Gpu(NamedTuple):
    """What the compiler needs to know of a GPU. Memories are in bytes."""

    compute_capability: tuple[int, int]
    multiprocessors: int
    threads_per_multiprocessor: int
    shared_memory: int
    shared_memory_for_a_block: int
    cache: int
    bytes_per_second: int
    memory: int


GPUS = {
    "A100": Gpu(
        compute_capability=(8, 0),
        multiprocessors=108,
        threads_per_multiprocessor=2048,
        shared_memory=164 * 1024,
        shared_memory_for_a_block=163 * 1024,
        cache=40 * 2**20,
        bytes_per_second=2039 * 10**9,
        memory=80 * 2**30,
    ),
    "T4": Gpu(
        compute_capability=(7, 5),
        multiprocessors=40,
        threads_per_multiprocessor=1024,
        shared_memory=64 * 1024,
        shared_memory_for_a_block=64 * 1024,
        cache=4 * 2**20,
        bytes_per_second=320 * 10**9,
        memory=15 * 2**30,
    ),
}


def _described_device(name: str) -> jax.Device:
    """Return a device for which JAX can compile, but on which it can run nothing."""
    gpu = GPUS[name]
    major, minor = gpu.compute_capability
    fields = {
        "core_count": gpu.multiprocessors,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.5,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": gpu.threads_per_multiprocessor,
        "registers_per_block_limit": 2**16,
        "registers_per_core_limit": 2**16,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": gpu.shared_memory_for_a_block,
        "shared_memory_per_core": gpu.shared_memory,
        "l2_cache_size": gpu.cache,
        "memory_bandwidth": gpu.bytes_per_second,
        "device_memory_size": gpu.memory,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "cuda_compute_capability": f"{{ major: {major} minor: {minor} }}",
    }
    description = " ".join(f"{key}: {value}" for key, value in fields.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "{name}" '
        f"gpu_device_info {{ {description} }} "
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def compile_for(gpu: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Compiled:
    """Compile a function for one of `GPUS`. Only the arguments' shapes and types matter."""
    sharding = jax.sharding.SingleDeviceSharding(_described_device(gpu))

    def described(array: Any) -> jax.ShapeDtypeStruct:
        dtype = jax.numpy.result_type(array)
        return jax.ShapeDtypeStruct(np.shape(array), dtype, sharding=sharding)

    return jax.jit(function).lower(*jax.tree.map(described, arguments)).compile(_QUICK_CODE)


@dataclass(frozen=True)
class Cost:
    """The launches of kernels, the bytes that they read and write, and the waits for the host."""

    launches: float = 0
    bytes_moved: float = 0
    waits: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.launches + other.launches,
            self.bytes_moved + other.bytes_moved,
            self.waits + other.waits,
        )

    def __mul__(self, times: float) -> "Cost":
        return Cost(self.launches * times, self.bytes_moved * times, self.waits * times)


_ONE_WAIT = Cost(waits=1)


class _Instruction(NamedTuple):
    """One line of HLO: `%name = shape operation(operands), options`."""

    result_bytes: int
    operation: str
    operands: list[str]
    options: str

    def called(self, option: str) -> str:
        """The name of the computation that an option such as `body=` names."""
        return re.findall(rf"{option}=%([\w.-]+)", self.options)[0]


_Computation = dict[str, _Instruction]
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:$|, )(.*)")
# The operations that write to a part of an array, and which of their operands is the new part.
_UPDATES_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}
_NAME = re.compile(r"%([\w.-]+)")


def _bytes_of(shapes: str) -> int:
    """The size of arrays whose shapes are written as `f32[256,1024]`. A flag takes one byte."""
    total = 0
    for bits, lengths in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes):
        entries = math.prod(int(length) for length in lengths.split(",") if length)
        total += entries * max(int(bits or 8) // 8, 1)
    return total


def _parse(text: str) -> dict[str, _Computation]:
    """Return a program's computations by name. The program itself is "ENTRY"."""
    computations: dict[str, _Computation] = {}
    for line in text.splitlines():
        if line.startswith(("%", "ENTRY")):
            current = computations[line.split()[0].lstrip("%")] = {}
        elif match := _INSTRUCTION.match(line):
            name, shapes, operation, operands, options = match.groups()
            operand_names = _NAME.findall(operands)
            current[name] = _Instruction(_bytes_of(shapes), operation, operand_names, options)
    return computations


def _bytes_moved(fusion: _Computation, result_bytes: int) -> int:
    """The bytes that a kernel reads and writes. Of a sliced or updated array, only that part."""
    total = result_bytes
    for name, instruction in fusion.items():
        if instruction.operation in _UPDATES_IN_PLACE:
            update = instruction.operands[_UPDATES_IN_PLACE[instruction.operation]]
            total += fusion[update].result_bytes - instruction.result_bytes
        if instruction.operation == "parameter":
            readers = [reader for reader in fusion.values() if name in reader.operands]
            # An operation slices or updates its first operand, and reads any other in full.
            uses = {reader.operation if reader.operands[0] == name else "" for reader in readers}
            if uses <= {"slice", "dynamic-slice"}:
                total += sum(reader.result_bytes for reader in readers)
            elif not uses <= _UPDATES_IN_PLACE.keys():
                total += instruction.result_bytes
    return total


def _cost_of_loop(
    computations: dict[str, _Computation], loop: _Instruction, open_passes: float
) -> Cost:
    body = loop.called("body")
    known_length = re.search(r'known_trip_count":\{"n":"(\d+)', loop.options)
    if known_length:
        return _cost_of(computations, body, open_passes) * int(known_length[1])
    passes = 1 if _LOOP_OVER_JUMPS.search(loop.options) else open_passes
    test = _cost_of(computations, loop.called("condition"), ASSUMED_PASSES) + _ONE_WAIT
    return _cost_of(computations, body, ASSUMED_PASSES) * passes + test * (passes + 1)


def _cost_of(computations: dict[str, _Computation], name: str, open_passes: float) -> Cost:
    """Count one computation, whose outermost loops of open length make `open_passes` passes."""
    total = Cost()
    for instruction in computations[name].values():
        if instruction.operation == "fusion":
            kernel = computations[instruction.called("calls")]
            total += Cost(launches=1, bytes_moved=_bytes_moved(kernel, instruction.result_bytes))
        elif instruction.operation in ("copy", "custom-call", "sort"):
            total += Cost(launches=1, bytes_moved=2 * instruction.result_bytes)
        elif instruction.operation == "call":
            total += _cost_of(computations, instruction.called("to_apply"), open_passes)
        elif instruction.operation == "while":
            total += _cost_of_loop(computations, instruction, open_passes)
        elif instruction.operation == "conditional":
            branches = _NAME.findall(instruction.options.partition("metadata")[0])
            total += _ONE_WAIT
            for branch in branches:
                total += _cost_of(computations, branch, ASSUMED_PASSES) * (1 / len(branches))
    return total


def count(program: Compiled, main_passes: float) -> Cost:
    """Count a whole program. Each branch of a choice counts as equally likely.

    Args:
        program: From `compile_for`.
        main_passes: The number of passes of its outermost loop, if that is decided at run time.
    """
    return _cost_of(_parse(program.as_text()), "ENTRY", main_passes)
