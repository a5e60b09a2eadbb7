"""Learn from a pilot run which particles are in danger.

With one state, the danger is told by the distance to the level. With more it is not: a predator
whose prey has just crashed is in danger however many it numbers. So we fit a linear model to the
pilot's steps (a vector autoregression),

    features′ = features + A features + noise,

which forecasts the mean m and the standard deviation s of the distance at several lags. A
particle's score is the least m / s over those lags, that is, how many standard deviations of bad
luck would take it to the level. A poor forecast costs time, but gives no bias.
"""

import numpy as np

from .._model.structure import ModelStructure
from .replica import Curves, Guide, count_features, needs_forecast
from .sampler import Experiment, Marks

PILOT_REPLICAS = 8
"""The replicas of a pilot run. They are used in no estimate, since they decide how it is made."""

_LAGS = 12
_DISTANCE = 1  # Its place among the features. The first is the constant 1.

# Combinations of features that vary less than this, relative to the others, are left out of the
# fit. The moments are sums in float32, and some features are nearly the same.
_LEAST_RELATIVE_VARIANCE = 1e-4
# The longest lag is that at which a forecast still explains this fraction of its own spread.
_LEAST_SIGNAL = 0.1
# A pilot tells little about its own noise, so the forecast is dropped only if it is clearly worse.
_CLEARLY_NOISIER = 1.5


def distance_guide(structure: ModelStructure) -> Guide:
    """Return the guide under which a particle's score is its distance from the level."""
    lags = _LAGS if needs_forecast(structure) else 1
    forecasts = np.zeros((lags, count_features(structure)))
    forecasts[:, _DISTANCE] = 1
    return Guide(forecasts, lags=np.zeros(lags), least_loss_rate=np.float64(0))


def _autoregression(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit one step by least squares, from the sums of z zᵀ with z = (features, their changes).

    Returns:
        The matrix I + A, the covariance of the noise, and the covariance of the features.
    """
    size = len(moments) // 2
    means = moments[0] / moments[0, 0]
    covariance = moments / moments[0, 0] - np.outer(means, means)
    of_features = covariance[:size, :size]
    cross = covariance[size:, :size]

    # A feature whose variance is lost in the rounding of its mean square counts as constant.
    variances = np.diag(of_features)
    varies = variances > _LEAST_RELATIVE_VARIANCE * means[:size] ** 2
    scales = np.where(varies, variances, np.inf) ** -0.5
    scaling = np.outer(scales, scales)
    inverse = np.linalg.pinv(of_features * scaling, _LEAST_RELATIVE_VARIANCE, hermitian=True)
    slopes = cross @ (inverse * scaling)

    noise = covariance[size:, size:] - slopes @ cross.T
    slopes[:, 0] = means[size:] - slopes @ means[:size]
    return np.eye(size) + slopes, noise, of_features


def fit_forecasts(moments: np.ndarray, marks: Marks) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the `forecasts` and the `lags` of a `Guide`, or None if the pilot shows no noise."""
    if not (np.isfinite(moments).all() and moments[0, 0] > 0):
        return None
    transition, noise, spread = _autoregression(moments)

    # After k steps the distance has the mean `row` · features, and the variance `variance`.
    row = np.eye(len(transition))[_DISTANCE]
    variance = 0.0
    forecasts = []
    lags = []
    with np.errstate(all="ignore"):
        for k in range(1, marks.steps + 1):
            variance += row @ noise @ row
            row = row @ transition
            signal = row @ spread @ row
            if not np.isfinite(variance + signal) or signal < _LEAST_SIGNAL**2 * variance:
                break
            if variance > 0:
                forecasts.append(row / np.sqrt(variance))
                lags.append(k * marks.h)
    if not lags:
        return None
    chosen = np.geomspace(1, len(lags), _LAGS).round().astype(int) - 1
    return np.array(forecasts)[chosen], np.array(lags)[chosen]


def _relative_noise(curves: Curves) -> float:
    """Return the coefficient of variation of the replicas' losses, or inf if there are none."""
    losses = curves.loss[..., 0].sum(axis=1)
    return losses.std() / losses.mean() if losses.mean() > 0 else np.inf


def run_pilot(experiment: Experiment, marks: Marks) -> Curves:
    """Give the experiment the better of the two kinds of score, and return a pilot under it."""
    experiment.sampler.progress.begin_phase("running a pilot")
    by_distance = experiment.guide
    curves, statistics = experiment.sample(marks, PILOT_REPLICAS)
    if not needs_forecast(experiment.run.structure):
        return curves
    fitted = fit_forecasts(statistics.moments, marks)
    if fitted is None:
        return curves

    forecasts, lags = fitted
    experiment.guide = by_distance._replace(forecasts=forecasts, lags=lags)
    forecast_curves, _ = experiment.sample(marks, PILOT_REPLICAS)
    if _relative_noise(forecast_curves) <= _CLEARLY_NOISIER * _relative_noise(curves):
        return forecast_curves
    experiment.guide = by_distance
    return curves
