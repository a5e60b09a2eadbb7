"""How long a user waits: python experiments/benchmarks/waiting.py [--against CHECKOUT]

Each piece of work runs in a new process with an empty cache. With another checkout of jaxpp, the
two take turns, and a ratio is the median over the rounds.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

_OPENING = "import time; began = time.perf_counter()\nimport numpy as np, jaxpp as pp\n"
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
    began = time.perf_counter()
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
    began = time.perf_counter()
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
WORK = {
    "first calls": _FIRST_CALLS,
    "first calls that grow": _GROWING,
    "typed equations, with no settings": _TYPED,
    "a verdict with t1 and dt, compiled": _VERDICT,
    **{f"first result, a ring of {n} typed states": _CHAIN.format(n=n) for n in (5, 50)},
    "one path of a million steps, compiled": _ONE_PATH,
    "first result, 40 species": _WEB.format(n=40),
}
# An older checkout may take hours over these, or lack the call.
UNCOMPARED = {"first result, 100 species": _WEB.format(n=100), "a threshold to 1e-4": _THRESHOLD}


def seconds(code: str, checkout: Path, cache: str) -> float:
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", f"{_OPENING}{code}print(time.perf_counter() - began)"],
        cwd=checkout,
        env=variables | {"JAXPP_CACHE": cache},
        capture_output=True,
        check=True,
    )
    return float(done.stdout.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    options, here = parser.parse_args(), Path(__file__).parents[2]
    for name, code in (WORK | UNCOMPARED).items():
        rounds = []
        for _ in range(options.rounds):
            with tempfile.TemporaryDirectory() as cache:
                own = [seconds(code, here, cache) for _ in range(1 + (name == "first calls"))]
            compared = options.against and name in WORK
            rounds.append((own, seconds(code, options.against, "off") if compared else None))
        for k, label in enumerate([name, "the same in a second process"][: len(own)]):
            line = f"{label}: {statistics.median(x[k] for x, _ in rounds):.2f} s"
            if compared:
                line += f", {statistics.median(old / x[k] for x, old in rounds):.1f} times sooner"
            print(line, flush=True)


if __name__ == "__main__":
    main()
