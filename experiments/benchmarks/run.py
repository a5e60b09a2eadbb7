"""Speed and memory of jaxpp and its peers, side by side: python experiments/benchmarks/run.py

Each contestant lives in a process of its own, which gives its peak memory. They
take turns for several rounds, and a ratio is the median over the rounds, so that a machine's
slow spells hit both sides alike. The work is Wu and Yuan's figure 4 to t1 = 100.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import entries
import numpy as np

TOLERANCE = 1e-3
_entry: Any = None


def _time(build: Callable[[], entries.Entry] | None = None) -> tuple[float, float, float, Any]:
    """In a contestant's process: path-steps a second, and a second of processor time; peak
    megabytes; and the first point's <x>."""
    global _entry
    _entry = build() if build else _entry
    began = np.array([time.perf_counter(), time.process_time()])
    averages = _entry[0]()
    speeds = _entry[1] / ([time.perf_counter(), time.process_time()] - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *speeds, peak / (1e6 if sys.platform == "darwin" else 1e3), averages[0, 0]


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with _process() as process:
        return process.submit(function, *arguments).result()


def race(builders: dict[str, Callable[[], entries.Entry]], rounds: int) -> dict[str, np.ndarray]:
    """For each contestant, the four results of `_time` by round."""
    processes = {name: _process() for name in builders}
    for name, build in builders.items():
        processes[name].submit(_time, build).result()
    found = [
        [process.submit(_time).result() for process in processes.values()] for _ in range(rounds)
    ]
    for process in processes.values():
        process.shutdown()
    return dict(zip(builders, np.transpose(found, (1, 2, 0)), strict=True))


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


def table(*rows: tuple[Any, ...]) -> None:
    lines = [rows[0], ("---",) * len(rows[0]), *rows[1:]]
    print("\n" + "\n".join("| " + " | ".join(map(str, row)) + " |" for row in lines), flush=True)


def _short(number: float) -> str:
    return f"{float(f'{number:.3g}'):,g}"


def report_ratios(records: dict[str, np.ndarray], needed: dict[str, float]) -> None:
    def row(what: str, a: str, b: str, factor: float = 1.0, kind: int = 0) -> tuple[str, ...]:
        ratios = factor * records[a][kind] / records[b][kind]
        return what, _short(np.median(ratios)), f"{_short(ratios.min())} to {_short(ratios.max())}"

    variants = (*entries.VARIANTS, *entries.RATES)
    heun, euler = (needed[name] / needed["split"] for name in ("heun", "euler"))
    table(
        ("speed", "median", "range"),
        row("sweep / Diffrax Heun, to 0.1% bias", "sweep", "Diffrax Heun", heun),
        row("sweep / Numba Euler, to 0.1% bias", "sweep", "Numba Euler", euler),
        row("sweep / the step fused in C, in processor time", "sweep", "fused in C", kind=1),
        row("one point / Numba Euler, per step", "one point", "Numba Euler"),
        row("the same with few paths", "one point, few paths", "Numba Euler"),
        row("the same with the inversion sampler", "one point, inversion", "Numba Euler"),
        *(row(f"sweep with {name} / without", name, "sweep") for name in variants),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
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
        ("contestant", "million path-steps/s", "peak MB", "⟨x⟩ at σ1 = 0.5"),
        *(
            (name, f"{np.median(x[0]) / 1e6:.3g}", f"{x[2, -1]:.0f}", f"{x[3, -1]:.2f}")
            for name, x in records.items()
        ),
    )
    report_ratios(records, needed)

    records = race(entries.tenfold(scale), 3)
    table(
        ("sweep", "speed / base", "peak MB"),
        *(
            (n, f"{np.median(x[0] / records['base'][0]):.2f}", f"{x[2, -1]:.0f}")
            for n, x in records.items()
        ),
    )
    peak = _apart(_time, entries.reverse_gradient)[2]
    print(f"\nReverse mode, 100,000 steps x 1,000 paths: {peak:.0f} MB")


if __name__ == "__main__":
    main()
