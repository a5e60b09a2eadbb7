"""A model is what its functions computed when it was built."""

import json
import pickle
import shutil

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_models
import xarray
from helpers import ROOT, one_state, tile_traces

import jaxpp as pp
from jaxpp._model.model import structure_of

STORED_OWN_MODELS = ROOT / "tests/data/format-1/own"
RUN = {"u0": [1], "t1": 100, "dt": 0.25, "paths": 2}
CAPACITY = 1.0


def reads_a_global(u, p):
    return 1 - u / CAPACITY


def test_a_new_model_sees_a_changed_global_and_an_old_one_keeps_its_own(monkeypatch):
    before = one_state(reads_a_global)
    assert pp.simulate(before, 1, 20, 0.125).final[0, 0] == pytest.approx(1)
    monkeypatch.setitem(globals(), "CAPACITY", 2.0)
    for model, level in ((one_state(reads_a_global), 2), (before, 1)):
        assert pp.simulate(model, 1, 20, 0.125).final[0, 0] == pytest.approx(level, 1e-4)


def test_a_function_typed_again_is_not_compiled_again():
    pp.simulate(one_state(lambda u, p: p.r - 1.5 * u, r=1), 1, 1, 0.125)
    traces = tile_traces()
    pp.simulate(one_state(lambda x, q: q.r - 1.5 * x, r=0.5), 1, 1, 0.125)
    assert tile_traces() == traces


def harvested(start, level=1e4):
    return one_state(lambda u, p, t: p.r - u - 0.5 * (t > start) - 0.5 * (u > level), r=1)


def test_a_model_with_a_custom_vjp_can_be_sent_to_a_worker():
    @jax.custom_vjp
    def crowding(u):
        return 1 - u

    crowding.defvjp(lambda u: (crowding(u), None), lambda _, cotangent: (-cotangent,))
    model = one_state(lambda u, p: crowding(u))
    copy = pickle.loads(cloudpickle.dumps(model))
    assert structure_of(copy).rates == structure_of(model).rates


def test_a_file_tells_an_edited_model_from_its_own(tmp_path):
    out = tmp_path / "harvest.nc"
    first = pp.sweep(harvested(20), {"r": [1, 1.5]}, **RUN, out=out)
    for edited in (harvested(80), harvested(20.5), harvested(20, 2e4)):
        with pytest.raises(FileExistsError, match="the functions"):
            pp.sweep(edited, {"r": [1, 1.5]}, **RUN, out=out)
        with pytest.raises(ValueError, match="not the one that made"):
            pp.rerun(out, edited)
    assert pp.sweep(harvested(20), {"r": [1, 1.5]}, **RUN, out=out).equals(first)
    # Another version of JAX may spell the same function in other operations.
    settings = json.loads(first.attrs["settings"])
    settings["model"]["fingerprint"] |= {"jax": "0.9.0", "digest": "0"}
    upgraded = first.assign_attrs(settings=json.dumps(settings))
    assert pp.rerun(upgraded, harvested(20)).equals(first)
    with pytest.raises(ValueError, match="not the one that made"):
        pp.rerun(upgraded, harvested(80))


def test_a_file_tells_an_edited_quantity_from_its_own(tmp_path):
    def capped(cap):
        return lambda s: jnp.minimum(s.final[0], cap)

    model = one_state(lambda u, p: p.r - u, r=1)
    run = RUN | {"out": tmp_path / "slopes.nc"}
    first = pp.sensitivity(model, "r", of=capped(50), **run)
    assert pp.sensitivity(model, "r", of=capped(50), **run).equals(first)
    with pytest.raises(FileExistsError, match="the functions"):
        pp.sensitivity(model, "r", of=capped(60), **run)
    with pytest.raises(ValueError, match="not the function that made"):
        pp.rerun(first, model, of=capped(60))


STORED_NAMES = [
    name if name == "staged" else pytest.param(name, marks=pytest.mark.slow)
    for name in stored_models.CALLS
]


@pytest.mark.parametrize("name", STORED_NAMES)
def test_own_models_of_format_1_open_rerun_and_resume(name, tmp_path):
    call, build = stored_models.CALLS[name]
    stored = pp.load(STORED_OWN_MODELS / f"{name}.nc")
    folder = shutil.copytree(STORED_OWN_MODELS, tmp_path / "own")
    assert call(out=folder / f"{name}.nc").identical(stored)
    quantity = {"of": stored_models.ratio} if "of" in stored.attrs else {}
    again = pp.rerun(stored, build(), **quantity)
    for result in (again, call(out=folder / f"unfinished-{name}.nc")):
        xarray.testing.assert_allclose(result, stored, rtol=2e-3, atol=2e-5)
    assert not (folder / f"unfinished-{name}.nc.parts").exists()
    with pytest.raises(ValueError, match="not the one"):
        pp.rerun(
            stored, pp.Model(lambda u, p: np.ones(len(u)), species=build().species), **quantity
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["forcings", "controlled"])
def test_typed_models_of_format_1_rerun_from_their_file_alone(name):
    path = ROOT / f"tests/data/format-1/typed/{name}.nc"
    xarray.testing.assert_allclose(pp.rerun(path), pp.load(path), rtol=2e-3, atol=2e-5)
