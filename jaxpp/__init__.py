"""Stochastic, stage-structured predator–prey models with Brownian noise and Lévy jumps."""

import importlib as _importlib
import typing as _typing

from ._version import __version__

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403


def __getattr__(name: str) -> _typing.Any:
    """JAX is imported at the first use of a name, so that `jaxpp --help` does not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxpp' has no attribute {name!r}")
    home = _importlib.import_module(".plot" if name == "plot" else "._api", __name__)
    globals()[name] = home if name == "plot" else getattr(home, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# ruff: noqa: F405
__all__ = [
    "Attractor",
    "Beta",
    "Bounds",
    "Discrete",
    "Equilibrium",
    "Estimate",
    "GammaKernel",
    "Impulse",
    "InvasionGraph",
    "JaxppWarning",
    "Jump",
    "KappaCheck",
    "LogNormal",
    "Maximum",
    "Model",
    "NotCoveredError",
    "OrnsteinUhlenbeck",
    "PathStatistics",
    "Preset",
    "Regimes",
    "Seasons",
    "Signed",
    "Solution",
    "Status",
    "SuggestedStep",
    "Table",
    "Threshold",
    "Uniform",
    "Verdict",
    "Verdicts",
    "WangZhao",
    "WangZhaoTheorems",
    "WhiteNoise",
    "Window",
    "WuYuan",
    "WuYuanTheorems",
    "ZhaoSong",
    "ZhaoSongTheorems",
    "__version__",
    "bound_sensitivity",
    "check_kappa",
    "device_summary",
    "equilibria",
    "equilibrium",
    "extinction_curve",
    "extinction_risk",
    "extinction_time",
    "global_sensitivity",
    "grad",
    "invasion_graph",
    "invasion_rate",
    "linear_noise",
    "load",
    "long_run",
    "maximize",
    "mean_extinction_time",
    "persistence_bounds",
    "phase_diagram",
    "plot",
    "preset",
    "preset_names",
    "rerun",
    "save",
    "sensitivity",
    "simulate",
    "stationary_covariance",
    "stationary_density",
    "stationary_histogram",
    "suggest_dt",
    "sweep",
    "table",
    "threshold",
    "verdict",
    "wang_zhao_theorems",
    "wu_yuan_theorems",
    "zhao_song_theorems",
]
