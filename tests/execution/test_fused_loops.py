"""A loop that is compiled into one function gives the same numbers, and never ends the process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOGISTIC, tile_traces
from jax import lax
from jax.scipy.special import gammaln
from scipy import special

import jaxpp as pp
from jaxpp._execution import batches, fused_loops
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run
from jaxpp._tracing.interpreter import all_equations


@pytest.fixture(autouse=True)
def on_the_cpu():
    """Only a CPU's loops are fused, so these tests keep to it even if there is a GPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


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
    names = """
        acos asin asinh atan cbrt ceil cos cosh cumsum exp2 expm1 floor log1p log2 round sin sinh
        sqrt square tan tanh
    """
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


@pytest.mark.parametrize("size", [3, 800])
def test_so_do_products_tables_pieces_and_special_functions(size):
    """XLA takes a long running sum or product apart, but not a short one."""
    x = np.linspace(0.99, 1.01, size, dtype="f4")
    knots = np.linspace(0.9, 1.1, 50, dtype="f4")

    def functions(xp, log_gamma, x):
        table = xp.interp(x, knots, knots**2)
        pieces = xp.select([x < 0.995, x < 1.005], [x, 2 * x], 3 * x)
        products = [xp.cumprod(x), xp.prod(x) + 0 * x]
        return [*products, table, pieces, xp.polyval(knots, x), log_gamma(x + 2)]

    def function(x, steps):
        def each(_, totals):
            return totals + jnp.stack(functions(jnp, gammaln, x + 0 * totals[0]))

        return lax.fori_loop(0, steps, each, jnp.zeros((6, size)))

    results, loops = compiled(function, x, 2)
    assert loops == 1
    expected = 2 * np.array(functions(np, special.gammaln, x.astype(float)))
    np.testing.assert_allclose(results, expected, rtol=1e-4)


_JUMPS = {"jump_rate": 0.5}
_OPTIONS = {
    "coloured noise": {"fluctuations": {"r": pp.OrnsteinUhlenbeck(0.5, 0.1)}},
    "demographic noise": {"demographic": 0.01},
    "general jumps": {"jumps": pp.Jump(lambda u, p: [-(u[0] ** 2) / (2 + 2 * u[0])], rate=0.5)},
    "varying jumps": {"jumps": pp.Jump(lambda u, p: [-u[0] / 2], rate=lambda u, p: u[0])},
    "beta sizes": {"gamma": pp.Beta(2, 3, -0.5, 0), **_JUMPS},
    "discrete sizes": {"gamma": pp.Discrete([-0.1, -0.5], [3, 1]), **_JUMPS},
    "lognormal sizes": {"gamma": pp.LogNormal(-0.1, 0.1), **_JUMPS},
    "regimes": {"regimes": pp.Regimes([{}, {"sigma1": 0.1}], [[0, 1], [2, 0]])},
    "impulses": {"impulses": pp.Impulse(period=1.0, harvest=[0.2])},
}
_MODELS = {name: LOGISTIC.replace(**options) for name, options in _OPTIONS.items()}
_MODELS["a season"] = pp.Model.from_equations("dx = x (1 + (sin(t) > 0) - x) dt + 0.1 x dB")
_MODELS["a delay"] = pp.Model.from_equations("dx = x (1 - x(t - 1)) dt + 0.1 x dB")
_MODELS["a gamma kernel"] = pp.Model.from_equations(
    r"dx = x (1 - \int_{-\infty}^t 2 e^{-2 (t - s)} x(s) ds) dt"
)


@pytest.mark.parametrize("kind", _MODELS)
def test_no_term_keeps_the_solvers_loop_from_being_fused(kind, monkeypatch):
    """One stray operation would make a long-run study about ten times slower."""

    class Traced(Exception):
        pass

    def trace_only(function, static, arguments, *_):
        raise Traced(function.trace(*static, *arguments).jaxpr)

    monkeypatch.setattr(batches, "compiled", trace_only)
    with pytest.raises(Traced) as traced:
        pp.verdict(_MODELS[kind])
    (program,) = traced.value.args
    # A loop that was fused lies within a call, and so is not among these.
    plain_loops = [x for x in program.eqns if x.primitive.name == "while"]
    operations = [x for loop in plain_loops for x in all_equations(loop.params["body_jaxpr"].jaxpr)]
    assert {x.primitive.name for x in operations if not fused_loops._can_be_fused(x)} == set()
    assert not plain_loops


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
