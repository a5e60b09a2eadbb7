"""Stochastic, stage-structured predator–prey models with Brownian noise and Lévy jumps."""

from . import plot
from ._analysis.equilibria import Equilibrium, equilibria, equilibrium
from ._analysis.invasion import Estimate, invasion_rate
from ._analysis.kappa import KappaCheck, check_kappa
from ._analysis.observables import PathStatistics
from ._analysis.scope import NotCoveredError
from ._analysis.step_size import SuggestedStep, suggest_dt
from ._analysis.verdict import Verdict, verdict
from ._analysis.wang_zhao import WangZhaoTheorems, wang_zhao_theorems
from ._analysis.wu_yuan import Bounds, WuYuanTheorems, persistence_bounds, wu_yuan_theorems
from ._analysis.zhao_song import ZhaoSongTheorems, zhao_song_theorems
from ._checks import JaxppWarning
from ._engine.plan import Status
from ._models.events import Impulse, Regimes
from ._models.marks import Beta, Discrete, LogNormal, Uniform
from ._models.model import Model
from ._models.presets import Preset, preset, preset_names
from ._models.wang_zhao import WangZhao
from ._models.wu_yuan import WuYuan
from ._models.zhao_song import ZhaoSong
from ._simulation.machine import device_summary
from ._simulation.simulate import grad, simulate
from ._simulation.solution import Solution
from ._sweeps.bound_sensitivity import bound_sensitivity
from ._sweeps.distributions import extinction_curve, stationary_histogram
from ._sweeps.files import load, save
from ._sweeps.phase import phase_diagram
from ._sweeps.rerun import rerun
from ._sweeps.sensitivity import sensitivity
from ._sweeps.sweep import sweep
from ._sweeps.threshold import Threshold, threshold
from ._version import __version__

__all__ = [
    "Beta",
    "Bounds",
    "Discrete",
    "Equilibrium",
    "Estimate",
    "Impulse",
    "JaxppWarning",
    "KappaCheck",
    "LogNormal",
    "Model",
    "NotCoveredError",
    "PathStatistics",
    "Preset",
    "Regimes",
    "Solution",
    "Status",
    "SuggestedStep",
    "Threshold",
    "Uniform",
    "Verdict",
    "WangZhao",
    "WangZhaoTheorems",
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
    "grad",
    "invasion_rate",
    "load",
    "persistence_bounds",
    "phase_diagram",
    "plot",
    "preset",
    "preset_names",
    "rerun",
    "save",
    "sensitivity",
    "simulate",
    "stationary_histogram",
    "suggest_dt",
    "sweep",
    "threshold",
    "verdict",
    "wang_zhao_theorems",
    "wu_yuan_theorems",
    "zhao_song_theorems",
]
