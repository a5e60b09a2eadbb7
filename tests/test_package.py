"""The shape of the package: one-way imports, no global state, and programs fit for a GPU."""

import ast
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import FIG4, ROOT

import jaxpp as pp
from jaxpp._analysis.derivatives import Derivatives
from jaxpp._analysis.observables import observable
from jaxpp._analysis.survey import Survey
from jaxpp._simulation.preflight import preflight
from jaxpp._simulation.request import build_request
from jaxpp._simulation.tiles import tile
from jaxpp._sweeps.layout import bytes_per_lane, choose_layout

ROOMS = ["_models", "_engine", "_simulation", "_analysis", "_sweeps", "_plots", "_cli"]
REQUEST = build_request(FIG4, u0=(1, 1, 1), t1=100, dt=0.125)


def test_imports_run_one_way():
    for level, room in enumerate(ROOMS):
        for path in (ROOT / "jaxpp" / room).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            imported = {n.module.split(".")[0] for n in nodes if getattr(n, "level", 0) == 2}
            assert not imported & set(ROOMS[level + 1 :]), path


def test_the_public_names_are_the_documented_ones():
    assert {name for name in vars(pp) if name[0] != "_"} == set(pp.__all__) - {"__version__"}
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*pp.__all__, *(f"plot.{name}" for name in pp.plot.__all__)]
    assert [name for name in names if not re.search(f"`{name}\\b", manual)] == []


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """import jax
before = dict(jax.config.values)
import jaxpp
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # an error once a backend has started
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def mean_average(model):
    return pp.simulate(model, (1, 1, 1), 100, 0.125, paths=64).time_average.mean()


def sweep_tile(job):
    request, points = preflight(REQUEST), {"sigma1": np.linspace(0, 1, 8)}
    return lambda model: tile(job, 64, request.replace(model=model), points, 0)


@pytest.mark.parametrize("name", ["simulation", "gradient", "sweep", "sensitivity"])
def test_programs_lower_for_cuda(name):
    quantity = observable(FIG4, "time_average", None, None, None)
    function = {
        "simulation": lambda: mean_average,
        "gradient": lambda: pp.grad(mean_average),
        "sweep": lambda: sweep_tile(Survey()),
        "sensitivity": lambda: sweep_tile(Derivatives.of(quantity, ["r", "jump_rate"], FIG4)),
    }[name]()
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(FIG4)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert "callback" not in text and "stablehlo.dot_general" not in text


def test_the_inner_step_holds_no_loop_or_branch():
    def scans(jaxpr):
        for eqn in jaxpr.eqns:
            yield from [eqn] * (eqn.primitive.name == "scan")
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                yield from scans(inner)

    (step,) = [
        e for e in scans(jax.make_jaxpr(mean_average)(FIG4).jaxpr) if e.params["length"] == 32
    ]
    assert not re.search(r"\b(while|cond|scan)\[", str(step.params["jaxpr"]))


def test_tiles_follow_the_platform_and_its_memory():
    def lanes(platform, free):
        device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": free})
        layout = choose_layout(REQUEST, 4096, 1024, 1, device, None)
        return layout.tile_points * layout.tile_paths

    assert lanes("cpu", None) <= 8192 < lanes("gpu", 1e9) < lanes("gpu", 8e10)
    assert lanes("gpu", 1e9) * bytes_per_lane(REQUEST, 1) < 1e9
