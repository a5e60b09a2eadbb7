"""Compile jaxpp's programs for two GPUs, with no device, and count what a step costs there.

The figures are counts read from the compiled program, not times. A loop whose length is decided at
run time waits for the host on each pass. The one over blocks counts with its true length, and a
sampler's as four passes; each branch counts as half.
"""

import math
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxpp as pp
from jaxpp._execution.batches import run_batch
from jaxpp._execution.chunks import Reduced
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import Inputs, build_run
from jaxpp._slopes.derivatives import DerivativeJob
from jaxpp._slopes.observables import build_observable
from jaxpp._studies.sweep_job import SweepJob

POINTS, PATHS, STEPS, DT = 256, 1024, 2048, 0.125
MOST_LAUNCHES, MOST_BYTES, FEWEST_STEPS = 2, 45, 40
# Compute capability, multiprocessors, their threads and shared memory, L2 cache, bandwidth, memory.
GPUS = {
    "A100": ((8, 0), 108, 2048, 164 * 1024, 40 * 2**20, 2039e9, 80 * 2**30),
    "T4": ((7, 5), 40, 1024, 64 * 1024, 4 * 2**20, 320e9, 15 * 2**30),
}


def device(name: str) -> Any:
    (major, minor), cores, threads, shared, cache, bandwidth, memory = GPUS[name]
    fields = {
        "core_count": cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.5,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": threads,
        "registers_per_block_limit": 2**16,
        "registers_per_core_limit": 2**16,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": shared - 1024 * (major > 7),
        "shared_memory_per_core": shared,
        "l2_cache_size": cache,
        "memory_bandwidth": int(bandwidth),
        "device_memory_size": memory,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "cuda_compute_capability": f"{{ major: {major} minor: {minor} }}",
    }
    info = " ".join(f"{key}: {value}" for key, value in fields.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "{name}" gpu_device_info {{ {info} }} '
        "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }"
    )
    described = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    )
    return described.devices[0]


@dataclass
class Instruction:
    size: int  # of its result, in bytes
    operation: str
    operands: list[str]
    options: str

    def called(self, key: str) -> str:
        return re.findall(rf"{key}=%([\w.-]+)", self.options)[0]


Computation = dict[str, Instruction]
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:$|, )(.*)")


def _bytes(shapes: str) -> int:
    return sum(
        max(int(bits or 8) // 8, 1) * math.prod(int(n) for n in lengths.split(",") if n)
        for bits, lengths in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes)
    )


def computations(text: str) -> dict[str, Computation]:
    """By name; the program itself is "ENTRY"."""
    found: dict[str, Computation] = {}
    for line in text.splitlines():
        if line.startswith(("%", "ENTRY")):
            current = found[line.split()[0].lstrip("%")] = {}
        elif match := _LINE.match(line):
            name, shapes, operation, operands, options = match.groups()
            names = re.findall(r"%([\w.-]+)", operands)
            current[name] = Instruction(_bytes(shapes), operation, names, options)
    return found


def moved(fusion: Computation, written: int) -> int:
    """Bytes read and written. Of an array that is sliced or updated, only that part counts."""
    for name, instruction in fusion.items():
        if instruction.operation == "dynamic-update-slice":
            written += fusion[instruction.operands[1]].size - instruction.size
        if instruction.operation == "parameter":
            uses = [x for x in fusion.values() if name in x.operands]
            kinds = {x.operation if x.operands[0] == name else "" for x in uses}
            if kinds <= {"slice", "dynamic-slice"}:
                written += sum(x.size for x in uses)
            elif kinds != {"dynamic-update-slice"}:
                written += instruction.size
    return written


def cost(program: dict[str, Computation], name: str, passes: int = 4) -> np.ndarray:
    """Launches, bytes and waits for the host. `passes` is for its own loops of open length."""
    total = np.zeros(3)
    for x in program[name].values():
        if x.operation == "fusion":
            total += 1, moved(program[x.called("calls")], x.size), 0
        elif x.operation in ("copy", "custom-call"):
            total += 1, 2 * x.size, 0
        elif x.operation == "call":
            total += cost(program, x.called("to_apply"))
        elif x.operation == "while":
            known = re.findall(r'known_trip_count":\{"n":"(\d+)', x.options)
            each = cost(program, x.called("body"))
            total += int(known[0]) * each if known else passes * (each + [0, 0, 1])
        elif x.operation == "conditional":
            for branch in re.findall(r"%([\w.-]+)", x.options.partition("metadata")[0]):
                total += (cost(program, branch) + [0, 0, 1]) / 2
    return total


Program = tuple[Any, Callable[..., Any], bool]


def programs() -> dict[str, Program]:
    """A run, a function of the values of σ1 and that run, and whether it has targets."""
    model, t1 = pp.preset("wu-yuan/fig4").model, STEPS * DT
    slopes = DerivativeJob.of(
        build_observable(model, "time_average", None, None, None), ["r"], model
    )

    def run_of(model: pp.Model) -> Any:
        run = build_run(model, u0=[1] * len(model.states), t1=t1, dt=DT)
        run = preflight(run).batched_over(["sigma1"])
        return run.with_compilation(for_accelerator=True).with_changes(
            Inputs(counted_paths=np.int32(PATHS)).changes()
        )

    def swept(job: Any) -> Callable[..., Any]:
        return lambda sigmas, run: run_batch(
            Reduced(job), PATHS, run, {"sigma1": sigmas}, np.int32(0)
        )

    def mapped(call: Callable[[pp.Model], Any]) -> Callable[..., Any]:
        return lambda sigmas, run: jax.vmap(lambda x: call(run.model.replace(sigma1=x)))(sigmas)

    forced = {
        "a delay": pp.Model.from_equations("dx = x(1 − x(t − 1)) dt + σ₁ x dB", {"sigma1": 0.3}),
        "coloured noise": model.replace(fluctuations={"r": pp.OrnsteinUhlenbeck(0.5, 0.1)}),
        "white noise": model.replace(fluctuations={"a": pp.WhiteNoise(0.02)}),
        "demographic noise": model.replace(demographic=1e-4),
    }
    run = run_of(model)
    return {
        "sweep": (run, swept(SweepJob()), True),
        "vmap of simulate": (
            run,
            mapped(lambda m: pp.simulate(m, (1, 1, 1), t1, DT, paths=PATHS).time_average),
            True,
        ),
        "vmap of invasion_rate": (
            run,
            mapped(lambda m: pp.invasion_rate(m, "predator", t1, DT, paths=PATHS).value),
            False,
        ),
        "sensitivity in r": (run, swept(slopes), False),
        **{
            f"sweep with {name}": (run_of(x), swept(SweepJob()), False)
            for name, x in forced.items()
        },
    }


def compiled(gpu: str, run: Any, function: Callable[..., Any]) -> str:
    place = jax.sharding.SingleDeviceSharding(device(gpu))
    arguments = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x), sharding=place),
        (np.zeros(POINTS), run),
    )
    return jax.jit(function).lower(*arguments).compile().as_text()


def main() -> int:
    print("| GPU | program | launches a step | bytes a lane and step | steps between waits | |")
    print("|---|---|---|---|---|---|")
    found, missed = programs(), 0
    for gpu in GPUS:
        for name, (run, function, has_targets) in found.items():
            text = compiled(gpu, run, function)
            # A forcing with a memory draws 32 steps at a time, and the others 512.
            remembers = any(x.traits.lags or x.traits.indicators for x in run.structure.active)
            passes = STEPS // (32 if remembers else 512)
            total = cost(computations(text), "ENTRY", passes)
            launches, traffic, waits = total / STEPS / [1, POINTS * PATHS, 1]
            met = launches <= MOST_LAUNCHES and traffic <= MOST_BYTES and waits <= 1 / FEWEST_STEPS
            missed += has_targets and not met
            note = ("met" if met else "MISSED") * has_targets
            print(
                f"| {gpu} | {name} | {launches:.2f} | {traffic:.0f} | {1 / waits:.0f} | {note} |",
                flush=True,
            )
    return missed


if __name__ == "__main__":
    sys.exit(main())
