"""A loop that is compiled into one function gives the same numbers, and never ends the process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOGISTIC, tile_traces
from jax import lax

import jaxpp as pp
from jaxpp._execution import batches, fused_loops
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run


def compiled(function, *arguments):
    """Return its results when its loops are fused, and the number of loops that were."""
    whole = jax.jit(lambda never, *x: fused_loops.with_fused_loops(lambda: function(*x), never))
    results, counts = whole(False, *arguments)
    return results, len(counts)


def decay(x, idle, steps):
    """Nothing reads the second entry of its carry, so XLA drops that and the input behind it."""
    return lax.fori_loop(0, steps, lambda _, c: (0.5 * c[0], c[1] + idle), (x, idle))[0]


def test_an_input_or_a_tangent_that_the_loop_does_not_use_is_harmless():
    x, idle = jnp.arange(300.0), jnp.ones(300)

    def with_tangent(x, idle, steps):
        return jax.jvp(lambda *y: decay(*y, steps), (x, idle), (2 * x, 3 * idle))

    (value, slope), loops = compiled(with_tangent, x, idle, 3)
    assert loops == 1
    np.testing.assert_array_equal([value, slope], [x / 8, x / 4])


def test_so_is_an_input_that_the_compiler_finds_to_be_constant():
    def function(x):
        start = x, lax.stop_gradient(jnp.zeros((), "i4"))
        return lax.scan(lambda c, _: ((c[0] * c[0], c[1] + 1), None), start, length=3)[0][0]

    result, loops = compiled(function, jnp.array([1.0, 2.0]))
    assert loops == 1 and result.tolist() == [1, 256]


@pytest.mark.parametrize(
    "change, loops",
    [
        (lambda x, i: x.at[i].set(9.0), 1),
        (lambda x, i: x.at[jnp.array([0, 2]) + i].set(9.0), 0),
        (lambda x, i: jnp.sort(-x), 0),
        (lambda x, i: lax.optimization_barrier(x + 1), 0),
        (lambda x, i: jax.jit(lambda y: lax.cond(i > 0, jnp.sort, jnp.negative, y))(x), 0),
        (lambda x, i: x.astype(jnp.float16).astype(x.dtype), 0),
    ],
)
def test_a_loop_with_an_operation_that_xla_cannot_join_is_left_alone(change, loops):
    def function(x, steps):
        return lax.fori_loop(0, steps, lambda i, x: change(x, i), x)

    x = jnp.arange(3000.0)
    result, found = compiled(function, x, 3)
    assert found == loops
    np.testing.assert_array_equal(result, function(x, 3))


def halving_behind_a_barrier(run, indices):
    """A job with a loop so small that XLA would make one function of it of its own accord."""

    def halve(_, x):
        return lax.optimization_barrier(x / 2) + 1

    return lax.fori_loop(0, run.time_grid.steps, halve, indices.astype(float))


@pytest.mark.parametrize("quick", [True, False])
@pytest.mark.parametrize("model", [LOGISTIC, LOGISTIC.replace(demographic=0.01)])
def test_a_barrier_in_a_small_loop_is_harmless_under_all_options(model, quick):
    run = preflight(build_run(model, u0=[1], t1=0.25, dt=0.125))
    runner = batches.BatchRunner(halving_behind_a_barrier, 4, run, quick)
    np.testing.assert_array_equal(runner.once(jax.devices()[0], {}, 0), np.arange(4) / 4 + 1.5)


def test_each_function_that_may_be_joined_gives_numpys_value():
    names = "acos asin atan ceil cos cosh expm1 floor log1p round sin sinh sqrt square tan tanh"
    x = np.linspace(0.05, 0.95, 200, dtype="f4")

    def function(x, steps):
        def each(_, ys):
            pairs = zip(names.split(), ys, strict=True)
            return [y + getattr(jnp, name)(x + 0 * y) for name, y in pairs]

        return lax.fori_loop(0, steps, each, [0 * x for _ in names.split()])

    results, loops = compiled(function, x, 2)
    assert loops == 1
    expected = [2 * getattr(np, name)(x.astype(float)) for name in names.split()]
    np.testing.assert_allclose(results, expected, rtol=1e-5)


def test_a_simulation_is_one_function_and_is_not_compiled_again_as_the_work_grows(monkeypatch):
    programs, original = [], batches.compiled
    monkeypatch.setattr(
        batches, "compiled", lambda *x: programs.append(original(*x)) or programs[-1]
    )
    short = pp.simulate(LOGISTIC, [1], 10, 0.125, paths=3)
    assert 'xla_cpu_small_call="true"' in programs[0].as_text()
    before = tile_traces()
    wide = pp.simulate(LOGISTIC, [1], 10, 0.125, paths=5000)
    pp.simulate(LOGISTIC, [1], 5000, 0.125, paths=1000)
    assert tile_traces() == before
    np.testing.assert_array_equal(wide.final[:3], short.final)
