"""The generator on the basis of its control, against JAX's derivatives of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIG4

import jaxpp as pp
from jaxpp._averages.control_fit import ControlFitter, FitProblem
from jaxpp._averages.generator import Basis, generator_and_jumps, generator_terms
from jaxpp._averages.generator_control import GeneratorControl
from jaxpp._averages.jump_quadrature import Jumps, with_fewer_nodes
from jaxpp._averages.model_functions import Outputs, rate_parameters, rates_at
from jaxpp._averages.point_summaries import PointReduction
from jaxpp._averages.saved_points import Window
from jaxpp._averages.tails import LARGEST_NEEDED, Tails
from jaxpp._estimators.cases import CaseJob, PathSummary
from jaxpp._execution import machine
from jaxpp._execution.reductions import Reducer
from jaxpp._execution.run import build_run
from jaxpp._model.model import structure_of, values_of
from jaxpp._tracing import host_rates

EVERYONE = np.ones(3, bool)
STATES = Outputs.of(None, EVERYONE, {})


def reducer_and_values(model):
    run = build_run(model, u0=np.ones(3), t1=1, dt=1)
    return Reducer(CaseJob(False), run, jax.devices()[0]), run.structure.variants(run.values)[0]


def summarised(reducer, saved, window, control=None, outputs=None):
    summary = PathSummary(None, None, None, None, saved)
    return PointReduction(window, control, outputs)(summary, reducer).points


@pytest.mark.slow
def test_the_generator_of_each_function_and_of_their_sums_is_itos(monkeypatch):
    random = np.random.default_rng(0)
    logs = random.normal(size=(3, 3)) @ random.normal(size=(3, 2560)) / 2
    basis = Basis.around(EVERYONE, logs)
    logs[:, 0] = basis.centre  # All coordinates are 0 here.
    reducer, values = reducer_and_values(FIG4)
    ours, _ = generator_and_jumps(reducer.run.structure, values, basis)
    p = {name: float(x) for name, x in FIG4.parameters.items()}
    sigma, gamma = (np.array([p[f"{name}{i}"] for i in (1, 2, 3)]) for name in ("sigma", "gamma"))
    degrees = basis.polynomials.exponents

    def functions(u):
        angles = jnp.arccos(jnp.tanh(basis.mixing @ (jnp.log(u) - basis.centre)))
        products = jnp.cos(degrees * angles).prod(axis=1)
        return jnp.concatenate([jnp.log(u), u / np.exp(basis.centre), products])

    def generator(u):
        x, y, z = u
        catch = p["b"] * x * z / (1 + p["m"] * x)
        prey, young = x * (p["r"] - p["a"] * x) - catch, p["k"] * catch - (p["D"] + p["d1"]) * y
        drift = jnp.stack([prey, young, p["D"] * y - p["d2"] * z]) - p["jump_rate"] * gamma * u
        bends = jnp.diagonal(jax.jacfwd(jax.jacfwd(functions))(u), axis1=1, axis2=2)
        jump = p["jump_rate"] * (functions(u * (1 + gamma)) - functions(u))
        return jax.jacfwd(functions)(u) @ drift + bends @ (sigma * u) ** 2 / 2 + jump

    with jax.enable_x64(True):
        expected = np.asarray(jax.jit(jax.vmap(generator, 1, 1))(np.exp(logs)))
        applied = jax.jit(lambda logs: ours.applied(reducer.run.structure.rates, logs))(logs)
    by_point = basis.to_chebyshev() @ np.vstack(applied)
    np.testing.assert_allclose(by_point, expected, rtol=1e-5, atol=1e-6)

    # 32 paths have 16 segments of 5 points, and other points that must not be read.
    saved = np.full((32, 1026, 3), np.nan)
    saved[:, 7:87] = logs.T.reshape(32, 80, 3)
    control = GeneratorControl(ours, STATES, random.normal(size=(3, basis.size)))
    controlled = np.exp(logs) - control.weights @ np.vstack(applied)
    parts = controlled.T.reshape(32, 16, 5, 3).sum(axis=2) / 80
    for on_accelerator in (False, True):
        monkeypatch.setattr(machine, "is_accelerator", lambda device, is_so=on_accelerator: is_so)
        summary = summarised(reducer, saved, Window(7, 5, 16), control)
        np.testing.assert_allclose(summary.controlled, parts, rtol=1e-9, atol=1e-12)


def test_the_magnitudes_are_those_of_the_points_in_the_window():
    saved = np.random.default_rng(4).normal(size=(32, 1026, 3)) * [1, 100, 0.01]
    reducer, _ = reducer_and_values(FIG4)
    magnitudes = summarised(reducer, saved, Window(100, 50, 16), outputs=STATES).magnitudes
    in_window = saved[:, 100:900]
    np.testing.assert_allclose(magnitudes.means, np.exp(in_window).mean(axis=1))
    largest = np.sort(in_window.reshape(-1, 3), axis=0)[-LARGEST_NEEDED:]
    np.testing.assert_allclose(np.sort(magnitudes.largest_logs, axis=0), largest, rtol=1e-6)


def test_the_error_of_a_mean_without_a_variance_is_widened_until_it_covers():
    """Each column is one sample of a Pareto law with the index 1.6, whose mean is 1.6 / 0.6."""
    logs = np.random.default_rng(7).exponential(1 / 1.6, size=(16_384, 400))
    tails = Tails.of(logs, len(logs))
    samples = np.exp(logs)
    errors = abs(samples.mean(axis=0) - 1.6 / 0.6) / (samples.std(axis=0) / np.sqrt(len(logs)))
    is_answered = ~tails.are_heavy
    least_coverage = 0.95 - 3 * np.sqrt(0.95 * 0.05 / is_answered.sum())
    assert (errors <= 1.96)[is_answered].mean() < least_coverage
    assert (errors <= 1.96 * tails.error_factor)[is_answered].mean() > least_coverage
    assert np.all(Tails.of(logs / 2, len(logs)).error_factor == 1)


def test_rare_crashes_do_not_stretch_the_coordinates():
    logs = np.random.default_rng(1).normal(size=(3, 4000))
    crashed = np.where(np.arange(4000) < 40, -150, logs)
    calm = Basis.around(EVERYONE, logs)
    np.testing.assert_allclose(Basis.around(EVERYONE, crashed).mixing, calm.mixing, atol=0.005)


def test_the_reduced_rule_of_a_uniform_law_is_that_of_gauss_and_legendre():
    sizes, weights = np.polynomial.legendre.leggauss(100)
    reduced = with_fewer_nodes(Jumps(weights, np.outer(sizes, [1, -0.5])), 5)
    sizes, weights = np.polynomial.legendre.leggauss(5)
    np.testing.assert_allclose(reduced.rates, weights)
    np.testing.assert_allclose(reduced.log_sizes, np.outer(sizes, [1, -0.5]), atol=1e-12)


def test_a_law_without_spread_is_reduced_to_one_size():
    reduced = with_fewer_nodes(Jumps(np.full(20, 0.1), np.tile([-0.3, 0.2], (20, 1))), 4)
    np.testing.assert_allclose(reduced.rates, [2])
    np.testing.assert_allclose(reduced.log_sizes, [[-0.3, 0.2]])


@pytest.mark.parametrize(
    ("options", "most_kinds"),
    [
        ({"gamma": pp.Uniform((-0.4, -0.1, -0.1), 0)}, 8),
        ({"gamma": pp.Uniform(-0.4, 0.4), "clocks": "separate"}, 30),
        ({"gamma": pp.LogNormal((-0.2, 0.1, 0), (0.3, 0.1, 0))}, 12),
        ({"gamma": pp.Beta(0.3, 0.5, -0.999, 3)}, np.inf),
        ({"gamma": pp.Discrete(np.random.default_rng(2).uniform(-0.9, 1, (9, 3)), [1] * 9)}, 9),
    ],
)
def test_fewer_nodes_leave_the_control_as_the_whole_law_gives_it(options, most_kinds):
    pilot, fresh = np.random.default_rng(3).normal(size=(2, 32, 1026, 3)) / 3
    reducer, values = reducer_and_values(FIG4.replace(jump_rate=0.5, **options))
    fitter = ControlFitter(reducer, EVERYONE, pilot, Window(0, 4, 16))
    control = fitter.fit(FitProblem(values, STATES, 3)).control
    assert control.generator.jump_rule.kinds <= most_kinds

    whole_law, _ = generator_and_jumps(reducer.run.structure, values, fitter.basis)
    ours, exact = (
        16 * summarised(reducer, fresh, Window(0, 1, 16), each).controlled
        for each in (control, control._replace(generator=whole_law))
    )
    assert abs(ours - exact).mean() < 2e-7 * np.exp(pilot).mean()


def test_a_dense_typed_web_is_stacked_and_its_rates_are_read_on_the_device():
    n = 17
    rivalry = np.random.default_rng(5).uniform(0.01, 0.05, (n, n)).round(3) + np.eye(n)
    sums = [" ".join(f"− {a:.3f} x{j + 1}" for j, a in enumerate(row)) for row in rivalry]
    text = "\n".join(f"x{i + 1}' = x{i + 1}(1 {terms})" for i, terms in enumerate(sums))
    model = pp.Model.from_equations(text)
    rates = build_run(model, u0=np.ones(n), t1=1, dt=1).structure.rates
    assert rates.in_arrays
    u = np.random.default_rng(6).uniform(size=(n, 4))
    expected = 1 - rivalry @ u
    values = values_of(model)
    growth, _, _ = host_rates.solver_rates(rates, u, 0.0, values, np.zeros((0, 1)))
    np.testing.assert_allclose(growth, expected, atol=1e-5)
    with jax.enable_x64(True):
        on_device = jax.jit(rates_at, static_argnums=0)(rates, rate_parameters(rates, values), u)
    np.testing.assert_allclose(np.asarray(on_device)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("jump", "has_generator"),
    [
        ("− c x dN", True),
        ("− c x y dN", False),
        ("− c x/(1 + x) dN", False),
        ("+ c (1 + x) dN", False),
        ("− c x (c > 0.3) dN", False),
        ("− 3 c x dN", False),
    ],
)
def test_only_general_jumps_that_multiply_densities_have_a_generator(jump, has_generator):
    text = f"dx = x(1 − x) dt {jump} \n dy = y(x − y) dt"
    model = pp.Model.from_equations(text, {"c": pp.Uniform(0.1, 0.5), "jump_rate": 0.3})
    terms = generator_terms(structure_of(model), values_of(model))
    assert (terms is not None) == has_generator
