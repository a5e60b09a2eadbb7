"""How long a user waits: python experiments/benchmarks/waiting.py [--against CHECKOUT] [WORD ...]

Each piece of work runs in a new process with an empty cache, and is measured in processor time.
With another checkout of jaxpp the two take turns, and a ratio is the median over the rounds. With
words, only the work whose name has one of them is run.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

# A piece of work is a short program. Its clock starts at `began`, which it may set again.
_OPENING = """
from time import process_time
began = process_time()
import numpy as np, jaxpp as pp
"""
_CLOSING = "print(process_time() - began)"

_FIRST_CALLS = """
model, u0, run = pp.preset("wu-yuan/fig3").model, (1, 1, 1), {"t1": 200.0, "dt": 0.125}
for paths in (1, 100, 1000):
    pp.simulate(model, u0, paths=paths, **run)
pp.verdict(model, t1=400.0, dt=0.125)
pp.threshold(model, "predator", "sigma1", (0.5, 1.1), t1=400.0, dt=0.125)
for name, top, count in [("sigma1", 1, 6), ("sigma1", 1, 12), ("gamma1", 0.5, 8), ("r", 0.9, 10)]:
    pp.sweep(model, {name: np.linspace(top / 2, top, count)}, u0=u0, **run)
pp.sensitivity(model, ["sigma1"], u0=u0, **run)
pp.suggest_dt(model, u0, 200.0)
"""
_GROWING = """
model, u0 = pp.preset("wu-yuan/fig4").model, (1, 1, 1)
for paths, t1 in [(1, 50.0), (100, 200.0), (700, 1000.0)]:
    np.asarray(pp.simulate(model, u0, t1, 0.125, paths=paths).final)
run = {"u0": u0, "t1": 1000.0, "dt": 0.125, "paths": 700}
pp.sweep(model, {"sigma1": [0.3, 0.5]}, **run | {"t1": 50.0})
pp.sweep(model, {"gamma3": np.linspace(0.05, 0.1, 12)}, **run)
"""
_TYPED = """
text = "dS = (D (1 - S) - m S x/(a + S)) dt; dx = x (m S/(a + S) - D) dt + s x dB"
model = pp.Model.from_equations(text, {"D": 0.4, "m": 1.0, "a": 0.5, "s": 0.3})
pp.verdict(model)
pp.threshold(model, "x", "s", (0.3, 1.0))
"""
_VERDICT = """
for _ in range(2):
    began = process_time()
    pp.verdict(pp.preset("wu-yuan/fig4").model, t1=2000.0, dt=0.125)
"""
_CHAIN = """
line = "dxI = xI (rI - aI xI + bI xH - cI xJ) dt + sI xI dBI"
lines = [line.replace("I", str(i)).replace("H", str((i - 2) % {n} + 1))
         .replace("J", str(i % {n} + 1)) for i in range(1, {n} + 1)]
values = zip("rabcs", (1, 1, 0.1, 0.1, 0.2))
params = {{f"{{k}}{{i}}": x for k, x in values for i in range(1, {n} + 1)}}
model = pp.Model.from_equations("; ".join(lines), params)
np.asarray(pp.simulate(model, np.ones({n}), 50.0, 0.125, paths=100).time_average)
"""
_ONE_PATH = """
model = pp.preset("wu-yuan/fig4").model
for _ in range(2):
    began = process_time()
    np.asarray(pp.simulate(model, (1, 1, 1), 10000.0, 0.01, save_every=100).us)
"""
_WEB = """
A = np.eye({n}) + np.random.default_rng(0).uniform(0, 0.5 / {n}, ({n}, {n}))
model = pp.Model(lambda u, p: p.r - p.A @ u, species={{f"s{{i}}": [f"x{{i}}"] for i in range({n})}},
                 params={{"r": np.ones({n}), "A": A}}, sigma=[0.2] * {n})
np.asarray(pp.simulate(model, np.ones({n}), 50.0, 0.125, paths=100).time_average)
"""
_THRESHOLD = """
model = pp.preset("wu-yuan/fig3").model
assert pp.threshold(model, "predator", "sigma1", (0.5, 1.1), tolerance=1e-4).error <= 1e-4
"""
_FOUR_STUDIES = """
began = process_time()
model = pp.Model.from_equations({equations!r}, {params!r})
pp.verdict(model)
pp.threshold(model, "y", "s2", (0.05, 1.5))
pp.long_run(model)
pp.sensitivity(model, ["s1", "s2"])
"""
_TYPED_MODELS = {
    "a saturating predator": {
        "equations": "dx = x(1 - x - y/(1 + x)) dt + s1 x dB1; "
        "dy = y(x/(1 + x) - 0.25 - 0.2 y) dt + s2 y dB2",
        "params": {"s1": 0.2, "s2": 0.1},
    },
    "a prey with catastrophes": {
        "equations": "dx = x(1 - x - y) dt + s1 x dB1 + g x dN; "
        "dy = y(1.5 x - 0.4 - 0.5 y) dt + s2 y dB2",
        "params": {"s1": 0.2, "s2": 0.2, "g": -0.2, "jump_rate": 0.5},
    },
    "two seasonal competitors": {
        "equations": "dx = x(1 + 0.3 sin(t) - x - 0.5 y) dt + s1 x dB1; "
        "dy = y(0.8 - 0.4 x - y^2) dt + s2 y dB2",
        "params": {"s1": 0.2, "s2": 0.2},
    },
}
_SENSITIVITY = """
for _ in range(2):
    began = process_time()
    pp.sensitivity(pp.preset("wu-yuan/fig4").model)
"""
_PHASE_DIAGRAM = """
grid = {"sigma1": np.linspace(0.05, 1.2, 12), "gamma1": np.linspace(0, 0.8, 12)}
for _ in range(2):
    began = process_time()
    pp.phase_diagram(pp.preset("wu-yuan/fig3").model, grid)
"""
_MANY_PATHS = """
model = pp.preset("wu-yuan/fig4").model
for _ in range(2):
    began = process_time()
    np.asarray(pp.simulate(model, (1, 1, 1), 100.0, 0.125, paths=65536).time_average)
"""

WORK = {
    "eleven first calls": _FIRST_CALLS,
    "first calls that grow": _GROWING,
    "a typed chemostat, with no settings": _TYPED,
    **{
        f"four first studies of {name}": _FOUR_STUDIES.format(**model)
        for name, model in _TYPED_MODELS.items()
    },
    "a verdict with t1 and dt, compiled": _VERDICT,
    "six long-run slopes, compiled": _SENSITIVITY,
    "a phase diagram of 12 by 12, compiled": _PHASE_DIAGRAM,
    "one path of a million steps, compiled": _ONE_PATH,
    "65,536 paths of 800 steps, compiled": _MANY_PATHS,
    **{f"first result, a ring of {n} typed states": _CHAIN.format(n=n) for n in (5, 50)},
    **{f"first result, {n} species in arrays": _WEB.format(n=n) for n in (40, 100)},
    "a threshold to 1e-4": _THRESHOLD,
}
# This work is run once more with the cache that its first process has filled.
_IN_A_SECOND_PROCESS = "eleven first calls"
_THIS_CHECKOUT = Path(__file__).parents[2]


def seconds(code: str, checkout: Path, cache: str) -> float:
    """Run a piece of work in a new process, which imports jaxpp from this checkout."""
    variables = {**os.environ, "JAXPP_CACHE": cache, "PYTHONPATH": str(checkout)}
    variables.pop("JAX_COMPILATION_CACHE_DIR", None)
    variables["OMP_NUM_THREADS"] = "1"  # NumPy's idle threads spin, which would count as work.
    finished = subprocess.run(
        [sys.executable, "-c", _OPENING + code + _CLOSING],
        cwd=checkout,
        env=variables,
        capture_output=True,
        check=True,
    )
    return float(finished.stdout.split()[-1])


def report(name: str, rounds: int, other_checkout: Path | None) -> None:
    """Measure one piece of work, and print its line."""
    code = WORK[name]
    our_times = []
    gains = []
    cached_fractions = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            ours = seconds(code, _THIS_CHECKOUT, cache)
            our_times.append(ours)
            if name == _IN_A_SECOND_PROCESS:
                cached_fractions.append(seconds(code, _THIS_CHECKOUT, cache) / ours)
        if other_checkout:
            gains.append(seconds(code, other_checkout.resolve(), "off") / ours)

    line = f"{name}: {statistics.median(our_times):.2f} s"
    if gains:
        line += f", {statistics.median(gains):.2f} times sooner"
    if cached_fractions:
        line += f"; a second process takes {statistics.median(cached_fractions):.2f} of that time"
    print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for name in WORK:
        if not options.words or any(word in name for word in options.words):
            report(name, options.rounds, options.against)


if __name__ == "__main__":
    main()
