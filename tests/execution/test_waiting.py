"""Calls share their compiled programs, and never get a stale number from one."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4, LOGISTIC, ROOT, tile_traces, unwarned

import jaxpp as pp
from jaxpp._execution import batches, machine, xla_options
from jaxpp._execution.batches import BatchRunner
from jaxpp._execution.ensembles import paths_per_batch
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import Run, build_run


def test_help_needs_no_jax():
    code = """import sys
from jaxpp._cli.main import main
for arguments in (["--help"], ["--version"], ["rnu"], ["run", "--help"]):
    try:
        main(arguments)
    except SystemExit:
        assert "jax" not in sys.modules and "numpy" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_other_counts_and_other_parameters_need_no_new_program():
    run = {"u0": [1], "t1": 10, "dt": 0.125}
    pp.simulate(LOGISTIC, **run)
    pp.sweep(LOGISTIC, {"r": [1, 2]}, **run)
    before = tile_traces()
    for paths, name, count in [(100, "sigma1", 6), (1000, "a", 12), (3, "sigma1_sq", 3)]:
        pp.simulate(LOGISTIC, paths=paths, **run)
        found = pp.sweep(LOGISTIC, {name: np.linspace(0.5, 1, count)}, paths=paths, **run)
        alone = pp.simulate(LOGISTIC.replace(**{name: 0.5}), paths=paths, **run)
        np.testing.assert_allclose(found.time_average[0], alone.time_average.mean(), rtol=1e-5)
    assert tile_traces() == before


@pytest.mark.slow
@pytest.mark.parametrize("accelerated", [False, True])
def test_work_that_grows_needs_no_new_program(accelerated, monkeypatch):
    monkeypatch.setattr(machine, "is_accelerator", lambda device: accelerated)

    def work(t1, paths, points):
        run = {"u0": [1], "t1": t1, "dt": 0.125, "paths": paths}
        assert pp.simulate(LOGISTIC, save_every=1, **run).us.shape == (paths, 8 * t1 + 1, 1)
        swept = pp.sweep(LOGISTIC, {"r": np.linspace(1, 2, points)}, **run)
        assert np.all(np.diff(swept.time_average[:, 0]) > 0)

    work(t1=2, paths=2, points=20)
    before = tile_traces()
    work(t1=25, paths=700, points=60)
    assert tile_traces() == before


@pytest.mark.parametrize(("paths", "width"), [(3, 1), (40, 32), (1000, 128)])
def test_a_long_run_leaves_few_lanes_idle(paths, width, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    short, long = (build_run(LOGISTIC, u0=[1], t1=t1, dt=0.125) for t1 in (100, 1e6))
    assert (paths_per_batch(short, paths), paths_per_batch(long, paths)) == (128, width)


def test_only_very_many_short_paths_get_a_wide_batch():
    short, long = (build_run(LOGISTIC, u0=[1], t1=t1, dt=0.125) for t1 in (100, 1e4))
    assert paths_per_batch(short, 10**5) == 512
    assert paths_per_batch(short, 10**4) == paths_per_batch(long, 10**5) == 128


def test_a_path_that_only_fills_a_batch_is_not_repeated():
    """On path 124 the predators boom, and the prey suddenly falls out of a float's range."""
    model = FIG4.replace(
        r=1, a=0.15, b=0.1, m=1, k=0.3, D=0.3, d1=0.03, d2=0.02,
        sigma=[0.5, 0, 1], gamma=(0, 0.1, 0), jump_rate=1,
    )  # fmt: skip
    run, programs, once = {"u0": (1, 1, 1), "t1": 8, "dt": 0.125, "seed": 8}, [], BatchRunner.once

    def counted(*arguments, careful=False):
        programs.append(careful)
        return once(*arguments)

    with pytest.MonkeyPatch.context() as patch, unwarned():
        patch.setattr(BatchRunner, "once", counted)
        pp.simulate(model, paths=124, **run)
        assert programs == [False]
        pp.simulate(model, paths=125, **run)
        assert programs == [False, False, True]


@pytest.mark.parametrize("accelerated", [False, True])
def test_small_and_large_work_share_a_plan_where_nothing_compiles_quickly(accelerated, monkeypatch):
    """That is on an accelerator, and for rates that are not elementary."""
    plans = []
    monkeypatch.setattr(machine, "is_accelerator", lambda device: accelerated)
    monkeypatch.setattr(
        "jaxpp._execution.batches.compiled", lambda *_: lambda run, *_: (plans.append(run.plan), [])
    )
    unusual = pp.Model(lambda u, p: [1 - jnp.arctan(u[0])], species={"prey": ["x"]})
    run = preflight(build_run(LOGISTIC if accelerated else unusual, u0=[1], t1=10, dt=0.125))
    for quick in (True, False):
        BatchRunner(Run.outcomes, 16, run, quick).once(jax.devices()[0], {}, 0)
    assert plans[0] == plans[1]


@pytest.mark.slow
def test_one_long_path_is_the_first_of_many():
    run = {"u0": (1, 1, 1), "t1": 400.01, "dt": 0.01, "save_every": 7, "extinction_threshold": 0.5}
    one, many = (pp.simulate(FIG4, paths=paths, **run) for paths in (1, 5))
    for name in ("us", "time_average", "second_moment", "extinction_time"):
        np.testing.assert_allclose(getattr(one, name)[0], getattr(many, name)[0], rtol=2e-3)


@pytest.mark.slow
def test_a_large_web_stays_in_arrays():
    """With b = r − σ² / 2 the means solve A x = b, and an absent species' rate is b − A x."""
    n, random = 12, np.random.default_rng(0)
    A = np.eye(n) + random.uniform(0, 0.04, (n, n))
    model = pp.Model(
        lambda u, p: p.r - p.A @ u,
        species={f"s{i}": [f"x{i}"] for i in range(n)},
        params={"r": np.ones(n), "A": A},
        sigma=[0.2] * n,
    )
    assert model._structure.rates.in_arrays
    run = {"u0": np.ones(n), "t1": 200, "dt": 0.125, "burn_in": 20, "paths": 64}
    found = pp.sweep(model, {"A1_2": [A[0, 1], 0.3]}, invasion="s0", **run)
    for k, A[0, 1] in enumerate(found.A1_2.values):
        means, rate = np.linalg.solve(A, [0.98] * n), found.invasion_rate[k].item()
        assert np.all(abs(found.time_average[k] - means) < 4 * found.time_average_se[k])
        exact = 0.98 - A[0, 1:] @ np.linalg.solve(A[1:, 1:], [0.98] * (n - 1))
        assert abs(rate - exact) < 4 * found.invasion_rate_se[k].item()


@pytest.mark.slow
def test_saving_a_large_web_holds_its_matrix_for_one_point_at_a_time(monkeypatch):
    n = 40
    matrix = np.eye(n) + np.random.default_rng(0).uniform(0, 0.5 / n, (n, n))
    species = {f"s{i}": [f"x{i}"] for i in range(n)}
    model = pp.Model(
        lambda u, p: 1 - p.A @ u, species=species, params={"A": matrix}, sigma=[0.2] * n
    )
    programs, compiled = [], batches.compiled
    monkeypatch.setattr(
        batches, "compiled", lambda *x: programs.append(compiled(*x)) or programs[-1]
    )
    longer = pp.simulate(model, [0.1] * n, 8, 0.125, paths=4, save_every=8)
    shorter = pp.simulate(model, [0.1] * n, 3, 0.125, paths=4, save_every=8)
    np.testing.assert_allclose(longer.us[:, 3], shorter.final, rtol=1e-5)

    memory = programs[0].memory_analysis()
    assert memory.temp_size_in_bytes < n / 4 * memory.output_size_in_bytes


@pytest.mark.slow
def test_many_typed_equations_are_stacked_and_match_the_same_model_in_arrays():
    """A ring of patches of three kinds: with a season, with migrants, and with a fixed inflow."""
    n, random = 36, np.random.default_rng(0)
    r, s, kind = random.uniform(0.5, 1, n), random.uniform(0.1, 0.3, n), np.arange(n) % 3
    source, own = random.permutation(n), {}
    terms = ["0.2 sin(t) x{0}", "m x{1}", "{2}"]
    source = np.where(source == np.arange(n), (source + 1) % n, source)
    lines = []
    for i in range(n):
        term = terms[kind[i]].format(i + 1, source[i] + 1, i / 100)
        lines.append(f"dx{i + 1} = (x{i + 1} (r{i + 1} - x{i + 1}) + {term}) dt")
        lines[-1] += f" + 2 s{i + 1} x{i + 1} dB{i + 1}"
        own |= {f"r{i + 1}": r[i], f"s{i + 1}": s[i] / 2}
    typed = pp.Model.from_equations("\n".join(lines), {"m": 0.1, **own})
    typed = pickle.loads(pickle.dumps(typed))
    assert typed._structure.rates.in_arrays
    by_hand = pp.Model(
        lambda u, p, t: r - u + 0.2 * jnp.sin(t) * (kind == 0),
        lambda u, p: p.m * u[source] * (kind == 1) + np.arange(n) / 100 * (kind == 2),
        species=typed.species,
        params={"m": 0.1},
        sigma=s,
    )
    run = {"u0": np.linspace(0.5, 2, n), "t1": 10, "dt": 0.125, "paths": 4}
    ours, theirs = (pp.sweep(x, {"m": [0, 0.3]}, **run).time_average for x in (typed, by_hand))
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@pytest.mark.slow
def test_a_model_that_prints_or_solves_runs_with_the_cache_on():
    import optimistix as optx

    def derived(p):
        jax.debug.print("{}", p.a)
        return {"b": p.a}

    def solved(p):
        solver = optx.Newton(1e-5, 1e-5)
        return {"b": optx.root_find(lambda y, a: y**3 - a, solver, jnp.ones(()), p.a).value}

    for function, level in ((derived, 8), (solved, 2)):
        model = pp.Model(
            lambda u, p: p.b - u, species={"s": ["x"]}, params={"a": 8}, derived=function
        )
        assert pp.simulate(model, [1], 10, 1 / 16).final.item() == pytest.approx(level, 1e-4)


@pytest.mark.slow
def test_an_edited_rule_for_a_derivative_is_followed():
    def slope(factor):
        level = jax.custom_jvp(lambda a: jax.lax.stop_gradient(a))
        level.defjvp(lambda a, da: (level(*a), factor * da[0]))
        model = pp.Model(lambda u, p: level(p.a) - u, species={"s": ["x"]}, params={"a": 1})
        return pp.sensitivity(model, "a", t1=20, dt=0.25, burn_in=15, paths=2).gradient.item()

    assert [slope(1.0), slope(2.0)] == pytest.approx([1, 2], 1e-3)


def test_an_arctan_anywhere_keeps_the_compiler_to_its_safe_options():
    def is_elementary(**options):
        growth, own = lambda u, p, *, past: 1 - past.tau, {"params": {"tau": 1}, "delays": "tau"}
        model = pp.Model(growth, species={"s": ["x"]}, **own, **options)
        return xla_options.can_be_tuned(None, build_run(model, u0=[1], t1=1, dt=0.25))

    assert is_elementary() and not is_elementary(history=lambda t: [2 + jnp.arctan(t)])
    assert not is_elementary(derived=lambda p: {"b": jnp.arctan(p.tau)})
