"""An edit to one entry of a large table makes another model, wherever the table is read."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from helpers import one_state
from jax import lax

import jaxpp as pp
from jaxpp._io.run_record import as_json, describe_model, differences
from jaxpp._tracing.digest import digests

DAYS = np.arange(3650.0)


def reader(level):
    """A table that differs on one day, at which no probe of a fingerprint looks."""
    table = np.where(DAYS == 1800, level, 1.5)
    table[:2] = 3, 5  # So that both tables hold the same set of numbers.
    return lambda t: jnp.interp(t, DAYS, table)


def logistic(**options):
    return pp.Model(lambda u, p: p.r - u, species={"s": ["x"]}, params={"r": 1}, **options)


def cube_root(value):
    solver = optx.Newton(1e-5, 1e-5)
    return optx.root_find(lambda y, a: y**3 - a, solver, jnp.ones(()), value).value


def with_rule(value, slope):
    """A function with a derivative of the user's own."""
    function = jax.custom_jvp(lambda x: lax.stop_gradient(value(x)))
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


MODELS = {
    "growth": lambda table: one_state(lambda u, p, t: table(t) - u),
    "call": lambda table: one_state(lambda u, p, t: jax.jit(table)(t) - u),
    "branch": lambda table: one_state(lambda u, p, t: lax.cond(t > 3, table, abs, t) - u),
    "long loop": lambda table: one_state(
        lambda u, p, t: lax.fori_loop(0, 100, lambda _, x: x / 2 + table(t), t) - u
    ),
    "own rule": lambda table: one_state(lambda u, p, t: with_rule(table, abs)(t) - u),
    "solver": lambda table: logistic(derived=lambda p: {"b": cube_root(table(p.r))}),
    "inflow": lambda table: one_state(lambda u, p: -u, lambda u, p, t: [table(t)]),
    "diffusion": lambda table: logistic(diffusion=lambda u, p, t: u * table(t)),
    "jump": lambda table: logistic(jumps=pp.Jump(lambda u, p, t: [table(t)], rate=1.0)),
    "history": lambda table: pp.Model(
        lambda u, p, *, past: 1 - past.tau,
        species={"s": ["x"]},
        params={"tau": 1},
        delays="tau",
        history=lambda t: [table(-t)],
    ),
}


def stored_record(model, jax_version=jax.__version__):
    return json.loads(as_json(describe_model(model)).replace(jax.__version__, jax_version))


@pytest.mark.parametrize("place", MODELS)
def test_an_edited_table_is_another_model_in_memory_and_on_disk(place):
    model, same, edited = (MODELS[place](reader(level)) for level in (3, 3, 5))
    assert model._structure != edited._structure
    for version in (jax.__version__, "0.9.0"):
        record = stored_record(model, version)
        assert differences(describe_model(same), record) == []
        assert differences(describe_model(edited), record) == ["the functions"]


@pytest.mark.parametrize(
    "edit",
    [
        lambda k: with_rule(abs, lambda x: k * x),
        lambda k: with_rule(lambda x: lax.cond(x > 1e4, lambda: k * x, lambda: x), abs),
    ],
    ids=["the rule for a derivative", "a branch within a call"],
)
def test_an_edit_that_no_probe_can_see_is_another_model(edit):
    model = one_state(lambda u, p: edit(1.0)(p.r) - u, r=1)
    edited = one_state(lambda u, p: edit(2.0)(p.r) - u, r=1)
    assert model._structure != edited._structure
    assert digests(model._structure.rates) != digests(edited._structure.rates)
    assert differences(describe_model(edited), stored_record(model)) == ["the functions"]


def test_a_fingerprint_that_lacks_the_later_marks_still_matches():
    model = MODELS["growth"](reader(3))
    record = stored_record(model)
    del record["fingerprint"]["nested"], record["fingerprint"]["tables"]
    assert differences(describe_model(model), record) == []


@pytest.mark.slow
def test_a_sweep_of_a_solver_that_fails_far_from_its_parameters_is_stored(tmp_path):
    def derived(p):
        solver = optx.Newton(1e-5, 1e-5)
        return {"b": optx.root_find(lambda y, a: y**2 + a - 5, solver, jnp.ones(()), p.a).value}

    model = pp.Model(lambda u, p: p.b - u, species={"s": ["x"]}, params={"a": 1}, derived=derived)
    run = {"u0": [1], "t1": 30, "burn_in": 20, "dt": 0.125, "paths": 2, "out": tmp_path / "a.nc"}
    result = pp.sweep(model, {"a": [1, 4]}, **run)
    np.testing.assert_allclose(result.time_average[:, 0], [2, 1], rtol=1e-4)
    assert pp.sweep(model, {"a": [1, 4]}, **run).equals(result)
