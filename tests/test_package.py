"""The shape of the package: one-way imports, no global state, and programs fit for a GPU."""

import ast
import inspect
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import FIG4, ROOT

import jaxpp as pp
from jaxpp._execution.batches import run_batch
from jaxpp._execution.layout import bytes_per_lane, choose_layout
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import build_run
from jaxpp._slopes.derivatives import DerivativeJob
from jaxpp._slopes.observables import build_observable
from jaxpp._studies.sweep_job import SweepJob

# From the bottom up. A subpackage may import only those before it.
SUBPACKAGES = [
    "_random",
    "_tracing",
    "_terms",
    "_model",
    "_equations",
    "_solver",
    "_execution",
    "_io",
    "_estimators",
    "_persistence",
    "_averages",
    "_slopes",
    "_risk",
    "_studies",
    "_plots",
    "_papers",
    "_tables",
    "_cli",
]
RUN = build_run(FIG4, u0=(1, 1, 1), t1=100, dt=0.125)


def test_imports_run_one_way():
    for level, subpackage in enumerate(SUBPACKAGES):
        for path in (ROOT / "jaxpp" / subpackage).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            top = len(path.relative_to(ROOT / "jaxpp").parts)
            imported = {str(n.module).split(".")[0] for n in nodes if getattr(n, "level", 0) == top}
            if path == ROOT / "jaxpp/_model/model.py":
                # The one exception: Model.from_equations calls the reader, from inside the method.
                assert "\nfrom .._equations" not in path.read_text(encoding="utf-8")
                imported.remove("_equations")
            assert not imported & set(SUBPACKAGES[level + 1 :]), path


def test_each_subject_stays_in_its_subpackage():
    for path in (ROOT / "jaxpp").rglob("*.py"):
        subpackage = path.relative_to(ROOT / "jaxpp").parts[0]
        text = path.read_text(encoding="utf-8")
        assert "jax._src" not in text, path
        if subpackage in SUBPACKAGES[: SUBPACKAGES.index("_papers")]:
            assert not re.search("WuYuan|ZhaoSong|WangZhao", text), path


def test_public_functions_spell_out_their_arguments():
    for name, function in [*inspect.getmembers(pp), *vars(pp.plot).items()]:
        if inspect.isfunction(function) and name[0] != "_":
            for argument in inspect.signature(function).parameters.values():
                assert re.search(rf"\b{argument.name}\b", function.__doc__), (name, argument)
                if argument.kind == argument.VAR_KEYWORD:
                    assert argument.name in ("changes", "where"), (name, argument)
            assert ">>>" in function.__doc__, name


def test_the_public_names_are_the_documented_ones():
    assert {name for name in dir(pp) if name[0] != "_"} == set(pp.__all__) - {"__version__"}
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [*pp.__all__, *(f"plot.{name}" for name in pp.plot.__all__)]
    assert [name for name in names if not re.search(f"`{name}\\b", manual)] == []


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """import jax
before = dict(jax.config.values)
import jaxpp
jaxpp.Model
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # an error once a backend has started
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def mean_average(model):
    return pp.simulate(model, (1, 1, 1), 100, 0.125, paths=64).time_average.mean()


def sweep_batch(job):
    run = preflight(RUN)
    points = {"sigma1": np.linspace(0, 1, 8)}
    return lambda model: run_batch(job, 64, run.replace(model=model), points, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulation", "gradient", "sweep", "sensitivity"])
def test_programs_lower_for_cuda(name):
    quantity = build_observable(FIG4, "time_average", None, None, None)
    function = {
        "simulation": lambda: mean_average,
        "gradient": lambda: pp.grad(mean_average),
        "sweep": lambda: sweep_batch(SweepJob()),
        "sensitivity": lambda: sweep_batch(DerivativeJob.of(quantity, ["r", "jump_rate"], FIG4)),
    }[name]()
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(FIG4)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert "callback" not in text and "stablehlo.dot_general" not in text


def test_the_inner_step_holds_no_loop_or_branch():
    def scans(jaxpr):
        for eqn in jaxpr.eqns:
            if eqn.primitive.name == "scan":
                yield eqn
            for inner in jax.extend.core.jaxprs_in_params(eqn.params):
                yield from scans(inner)

    steps = [e for e in scans(jax.make_jaxpr(mean_average)(FIG4).jaxpr) if e.params["length"] == 32]
    assert {step.params["unroll"] for step in steps} == {1, 4}  # for a CPU, and for the others
    assert not any(re.search(r"\b(while|cond|scan)\[", str(step.params["jaxpr"])) for step in steps)


def test_batches_follow_the_platform_and_its_memory():
    def lanes(platform, free):
        device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": free})
        layout = choose_layout(RUN, 4096, 1024, 1, device, None)
        return layout.batch_points * layout.batch_paths

    assert lanes("cpu", None) <= 8192 < lanes("gpu", 1e9) < lanes("gpu", 8e10)
    assert lanes("gpu", 1e9) * bytes_per_lane(RUN, 1) < 1e9
