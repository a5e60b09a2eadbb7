"""Speed and memory of jaxpp and its peers, side by side: python experiments/benchmarks/run.py

Each contestant lives in a process of its own, which gives its compile time and peak memory. They
take turns for several rounds, and a ratio is the median over the rounds, so that a machine's
slow spells hit both sides alike. The work is Wu and Yuan's figure 4 to t1 = 100.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import entries
import numpy as np

TOLERANCE = 1e-3
FIRST_RESULT = """import jaxpp as pp
print(pp.simulate(pp.preset("wu-yuan/fig4").model, (1, 1, 1), 100.0, 0.125, paths=1000))"""
_entry: Any = None


def _time(build: Callable[[], entries.Entry] | None = None) -> tuple[float, int, float, Any]:
    """In a contestant's process: seconds, path-steps, peak megabytes and the first point's <x>."""
    global _entry
    _entry = build() if build else _entry
    began = time.perf_counter()
    averages = _entry[0]()
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, _entry[1], peak / (1e6 if sys.platform == "darwin" else 1e3), averages[0, 0]


@dataclass
class Record:
    first: float
    work: int
    peak: float
    average: float
    seconds: list[float] = field(default_factory=list)

    @property
    def speeds(self) -> np.ndarray:
        return self.work / np.array(self.seconds)


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with _process() as process:
        return process.submit(function, *arguments).result()


def race(builders: dict[str, Callable[[], entries.Entry]], rounds: int) -> dict[str, Record]:
    processes = {name: _process() for name in builders}
    records = {
        n: Record(*processes[n].submit(_time, build).result()) for n, build in builders.items()
    }
    for _ in range(rounds):
        for name, record in records.items():
            seconds, _, record.peak, _ = processes[name].submit(_time).result()
            record.seconds.append(seconds)
    for process in processes.values():
        process.shutdown()
    return records


def _steps_needed() -> tuple[str, dict[str, float]]:
    """Steps to t1 for the tolerance, from each scheme's bias at a nearby step and its order."""
    import array_peers

    import jaxpp as pp

    needed = {"heun": 128 * (array_peers.diffrax_heun_bias(128, 8192) / TOLERANCE) ** 0.5}
    for scheme, steps, order in (("split", 200, 2), ("euler", 12800, 1)):
        run = {"u0": (1, 1, 1), "t1": 100.0, "dt": 100 / steps, "paths": 8192, "progress": False}
        found = pp.sweep(
            pp.preset("wu-yuan/fig4").model, {"sigma1": [0.5]}, scheme=scheme, step_bias=True, **run
        )
        bias = float(abs(found.time_average_bias / found.time_average).max())
        needed[scheme] = steps * (bias / TOLERANCE) ** (1 / order)
    return f"{pp.device_summary()}, JAX {array_peers.jax.__version__}", needed


def _first_result(**variables: str) -> float:
    command, began = [sys.executable, "-c", FIRST_RESULT], time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - began


def table(*rows: tuple[Any, ...]) -> None:
    lines = [rows[0], ("---",) * len(rows[0]), *rows[1:]]
    print("\n" + "\n".join("| " + " | ".join(map(str, row)) + " |" for row in lines), flush=True)


def _short(number: float) -> str:
    return f"{float(f'{number:.3g}'):,g}"


def report_ratios(records: dict[str, Record], needed: dict[str, float]) -> None:
    def ratio(a: str, b: str, factor: float = 1.0) -> np.ndarray:
        return factor * records[a].speeds / records[b].speeds

    def row(
        what: str, ratios: np.ndarray, least: float = 0, most: float = np.inf
    ) -> tuple[str, ...]:
        median = float(np.median(ratios))
        target = f"≥ {least:g}" if least else f"≤ {most:g}" if most < np.inf else ""
        met = "" if not target else "met" if least <= median <= most else "MISSED"
        return (
            what,
            _short(median),
            f"{_short(ratios.min())} to {_short(ratios.max())}",
            target,
            met,
        )

    sweep, numba, heun = "jaxpp sweep", "Numba Euler", "Diffrax Heun in logs, shared noise"
    table(
        ("ratio", "median", "range", "target", ""),
        row(
            "sweep / Numba Euler, to 0.1% bias",
            ratio(sweep, numba, needed["euler"] / needed["split"]),
            300,
        ),
        row("sweep / Numba Euler, per step", ratio(sweep, numba), 10),
        row("sweep / Diffrax Euler, per step", ratio(sweep, "Diffrax Euler"), 15),
        row("the same, Diffrax with vector noise", ratio(sweep, "Diffrax Euler, vector noise")),
        row("the same, Diffrax on shared noise", ratio(sweep, "Diffrax Euler, shared noise"), 15),
        row(
            "sweep / Diffrax Heun on shared noise, to 0.1% bias",
            ratio(sweep, heun, needed["heun"] / needed["split"]),
        ),
        row("one point / Numba Euler, per step", ratio("jaxpp one point", numba), 3),
        row("the same with the inversion sampler", ratio("jaxpp one point, inversion", numba), 3),
        row(
            "sweep / the limit (Numba split, shared noise)",
            ratio(sweep, "Numba split, shared noise"),
            0.5,
        ),
        row(
            "shared noise alone (Numba Euler with / without)",
            ratio("Numba Euler, shared noise", numba),
        ),
        row("sweep over jump_rate / over sigma1", ratio("jaxpp sweep over jump_rate", sweep)),
        row("own model / built-in model", ratio("jaxpp sweep, own model", sweep)),
        row(
            "cost of six sensitivities, in plain runs",
            ratio("jaxpp one point", "jaxpp six sensitivities"),
            most=7,
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--scale", type=int, help="multiplies the paths; 1 on a CPU, else 64")
    options = parser.parse_args()
    # Several processes share an accelerator.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    machine, needed = _apart(_steps_needed)
    scale = options.scale or (1 if machine.startswith("cpu") else 64)
    print(
        f"{machine}. Steps for 0.1% bias: " + ", ".join(f"{k} {v:.0f}" for k, v in needed.items())
    )

    records = race(entries.entries(scale), options.rounds)
    table(
        ("contestant", "million path-steps/s", "compile s", "peak MB", "⟨x⟩ at σ1 = 0.5"),
        *(
            (
                name,
                f"{np.median(r.speeds) / 1e6:.3g}",
                f"{max(r.first - np.median(r.seconds), 0):.1f}",
                f"{r.peak:.0f}",
                f"{r.average:.2f}",
            )
            for name, r in records.items()
        ),
    )
    report_ratios(records, needed)

    records = race(entries.tenfold(scale), options.rounds)
    base = np.array(records["base"].seconds)
    table(
        ("sweep", "time / base (target ≤ 11)", "peak MB"),
        *((n, f"{np.median(r.seconds / base):.1f}", f"{r.peak:.0f}") for n, r in records.items()),
    )
    peak = _apart(_time, entries.reverse_gradient)[2]
    print(f"\nReverse mode, 100,000 steps x 1,000 paths: {peak:.0f} MB (target < 2,000)")
    first = np.median([_first_result() for _ in range(5)])
    print(f"First result in a new process: {first:.1f} s (target < 5)")
    with tempfile.TemporaryDirectory() as cache:
        cached = np.median([_first_result(JAX_COMPILATION_CACHE_DIR=cache) for _ in range(6)][1:])
    print(f"The same with JAX's compilation cache filled: {cached:.1f} s")


if __name__ == "__main__":
    main()
