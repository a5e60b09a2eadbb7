"""Where each public name is defined."""

# ruff: noqa: F401
from . import plot
from ._checks import JaxppWarning
from ._execution.machine import device_summary
from ._io.result_files import load, save
from ._model.model import Model
from ._model.published import NotCoveredError
from ._papers.catalogue import preset, preset_names
from ._papers.paper import Preset
from ._papers.wang_zhao.model import WangZhao
from ._papers.wang_zhao.theorems import WangZhaoTheorems, wang_zhao_theorems
from ._papers.wu_yuan.bound_sensitivity import bound_sensitivity
from ._papers.wu_yuan.bounds import Bounds, persistence_bounds
from ._papers.wu_yuan.kappa import KappaCheck, check_kappa
from ._papers.wu_yuan.model import WuYuan
from ._papers.wu_yuan.theorems import WuYuanTheorems, wu_yuan_theorems
from ._papers.zhao_song.model import ZhaoSong
from ._papers.zhao_song.theorems import ZhaoSongTheorems, zhao_song_theorems
from ._persistence.estimate import Attractor, Estimate
from ._slopes.observables import PathStatistics
from ._solver.outcome import Status
from ._studies.covariance import stationary_covariance
from ._studies.density import stationary_density
from ._studies.equilibria import Equilibrium, equilibria, equilibrium
from ._studies.extinction import extinction_curve, mean_extinction_time
from ._studies.extinction_risk import extinction_risk
from ._studies.extinction_time import extinction_time
from ._studies.global_sensitivity import global_sensitivity
from ._studies.grad import grad
from ._studies.graph import InvasionGraph, invasion_graph
from ._studies.histogram import stationary_histogram
from ._studies.invasion import invasion_rate
from ._studies.linear_noise import linear_noise
from ._studies.long_run import long_run
from ._studies.maximize import Maximum, maximize
from ._studies.phase import phase_diagram
from ._studies.rerun import rerun
from ._studies.sensitivity import sensitivity
from ._studies.simulate import simulate
from ._studies.solution import Solution
from ._studies.suggest_dt import SuggestedStep, suggest_dt
from ._studies.sweep import sweep
from ._studies.threshold import Threshold, threshold
from ._studies.verdict import Verdict, Verdicts, verdict
from ._tables.layout import Table
from ._tables.results import table
from ._terms.auxiliary import Signed
from ._terms.fluctuations import OrnsteinUhlenbeck, WhiteNoise
from ._terms.general_jumps import Jump
from ._terms.impulses import Impulse
from ._terms.kernels import GammaKernel, Window
from ._terms.regimes import Regimes
from ._terms.seasons import Seasons
from ._terms.size_laws import Beta, Discrete, LogNormal, Uniform
