"""Speed and memory of jaxpp and its peers, side by side: python experiments/benchmarks/run.py

Each contestant lives in a process of its own, which gives its peak memory. They take turns for
several rounds, and a ratio is the median over the rounds, so that a machine's slow spells hit both
sides alike. The work is Wu and Yuan's figure 4 to t1 = 100.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import entries
import numpy as np

TOLERANCE = 1e-3
"""The relative bias of the step at which the schemes are compared."""

TASK_PATHS = len(entries.SIGMAS) * 1024
"""The paths, over all points, of the sweep that is timed with compiling."""

Builder = Callable[[], entries.Entry]

_contestant: entries.Entry  # Each contestant's process sets its own.


class Lap(NamedTuple):
    """One call of a contestant.

    Attributes:
        seconds: The time by the clock.
        speed: Path-steps a second.
        processor_speed: Path-steps a second of processor time.
        peak_megabytes: The most memory that the process has held so far.
        prey_average: ⟨x⟩ at the first point, which shows that all solve the same problem.
    """

    seconds: float
    speed: float
    processor_speed: float
    peak_megabytes: float
    prey_average: float


class Record(NamedTuple):
    """A contestant's first call, which compiles, and its later ones."""

    first: Lap
    rounds: list[Lap]

    def by_round(self, field: str = "speed") -> np.ndarray:
        return np.array([getattr(lap, field) for lap in self.rounds])

    def seconds_with_compiling(self, path_steps: float) -> float:
        """Return the time of a first call that does this much work."""
        compiling = max(0.0, self.first.seconds - np.median(self.by_round("seconds")))
        return compiling + path_steps / np.median(self.by_round())


def _run_lap(build: Builder | None = None) -> Lap:
    """Time one call, in a contestant's process. The first lap says how to build the contestant."""
    global _contestant
    if build is not None:
        _contestant = build()
    call, path_steps = _contestant

    began = time.perf_counter()
    processor_began = time.process_time()
    averages = call()
    seconds = time.perf_counter() - began
    processor_seconds = time.process_time() - processor_began

    units_per_megabyte = 1e6 if sys.platform == "darwin" else 1e3
    return Lap(
        seconds=seconds,
        speed=path_steps / seconds,
        processor_speed=path_steps / processor_seconds,
        peak_megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_megabyte,
        prey_average=averages[0, 0],
    )


def _new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with _new_process() as process:
        return process.submit(function, *arguments).result()


def race(builders: dict[str, Builder], rounds: int) -> dict[str, Record]:
    """Let the contestants take turns, each in its own process."""
    processes = {name: _new_process() for name in builders}
    records = {
        name: Record(processes[name].submit(_run_lap, build).result(), rounds=[])
        for name, build in builders.items()
    }
    for _ in range(rounds):
        for name, process in processes.items():
            records[name].rounds.append(process.submit(_run_lap).result())
    for process in processes.values():
        process.shutdown()
    return records


def _machine() -> str:
    import jax

    import jaxpp as pp

    return f"{pp.device_summary()}, JAX {jax.__version__}"


def _steps_needed() -> dict[str, float]:
    """Return the steps that each scheme needs, from its order and its bias at a nearby step."""
    import array_peers

    import jaxpp as pp

    def scaled(steps: int, bias: float, order: int) -> float:
        return steps * (bias / TOLERANCE) ** (1 / order)

    paths = 8192
    needed = {"heun": scaled(128, array_peers.diffrax_heun_bias(128, paths), order=2)}
    for scheme, steps, order in (("split", 200, 2), ("euler", 12800, 1)):
        means = pp.sweep(
            pp.preset("wu-yuan/fig4").model,
            {"sigma1": [0.5]},
            u0=(1, 1, 1),
            t1=entries.T1,
            dt=entries.T1 / steps,
            paths=paths,
            scheme=scheme,
            step_bias=True,
            progress=False,
        )
        bias = float(abs(means.time_average_bias / means.time_average).max())
        needed[scheme] = scaled(steps, bias, order)
    return needed


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |", flush=True)


def _short(number: float) -> str:
    """Write a number with three digits, and with no exponent."""
    return f"{float(f'{number:.3g}'):,g}"


def report_speeds(records: dict[str, Record]) -> None:
    rows = []
    for name, record in records.items():
        last = record.rounds[-1]
        speed = np.median(record.by_round()) / 1e6
        rows.append([name, _short(speed), f"{last.peak_megabytes:.0f}", f"{last.prey_average:.2f}"])
    print_table(["contestant", "million path-steps/s", "peak MB", "⟨x⟩ at σ1 = 0.5"], rows)


def report_ratios(records: dict[str, Record], needed: dict[str, float]) -> None:
    def row(
        what: str, ours: str, theirs: str, factor: float = 1, field: str = "speed"
    ) -> list[str]:
        ratios = factor * records[ours].by_round(field) / records[theirs].by_round(field)
        spread = f"{_short(ratios.min())} to {_short(ratios.max())}"
        return [what, _short(np.median(ratios)), spread]

    rows = []
    our_first_call = records["sweep"].seconds_with_compiling(TASK_PATHS * needed["split"])
    for peer, scheme in (("Diffrax Heun", "heun"), ("Numba Euler", "euler")):
        more_steps = needed[scheme] / needed["split"]
        rows.append(row(f"sweep / {peer}, to 0.1% bias", "sweep", peer, more_steps))
        first_call = records[peer].seconds_with_compiling(TASK_PATHS * needed[scheme])
        what = f"the same for 1,024 paths, with compiling (ours takes {our_first_call:.1f} s)"
        rows.append([what, _short(first_call / our_first_call), ""])

    rows += [
        row("sweep / fused C, in processor time", "sweep", "fused in C", field="processor_speed"),
        row("one point / Numba Euler, per step", "one point", "Numba Euler"),
        row("the same with few paths", "one point, few paths", "Numba Euler"),
        row("the same with the inversion sampler", "one point, inversion", "Numba Euler"),
    ]
    for name in (*entries.VARIANTS, *entries.RATES):
        rows.append(row(f"sweep with {name} / without", name, "sweep"))
    print_table(["speed", "median", "range"], rows)


def report_scaling(records: dict[str, Record]) -> None:
    rows = []
    for name, record in records.items():
        speed = np.median(record.by_round() / records["base"].by_round())
        rows.append([name, f"{speed:.2f}", f"{record.rounds[-1].peak_megabytes:.0f}"])
    print_table(["sweep", "speed / base", "peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--scale", type=int, help="multiplies the paths; 1 on a CPU, else 64")
    options = parser.parse_args()
    os.environ["JAXPP_CACHE"] = "off"  # A first call must really compile.
    # Several processes share an accelerator.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    machine = _in_new_process(_machine)
    scale = options.scale or (1 if machine.startswith("cpu") else 64)
    needed = _in_new_process(_steps_needed)
    steps = ", ".join(f"{scheme} {count:.0f}" for scheme, count in needed.items())
    print(f"{machine}. Steps for 0.1% bias: {steps}")

    records = race(entries.entries(scale), options.rounds)
    report_speeds(records)
    report_ratios(records, needed)
    report_scaling(race(entries.tenfold(scale), rounds=3))

    peak = _in_new_process(_run_lap, entries.reverse_gradient).peak_megabytes
    print(f"\njax.grad, 100,000 steps x 1,000 paths: {peak:.0f} MB")


if __name__ == "__main__":
    main()
