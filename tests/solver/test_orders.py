"""Orders of convergence, fitted to the differences between runs at h and h / 2 on shared noise."""

import numpy as np
import pytest
from helpers import FIG4, assert_mean, assert_near, unwarned

import jaxpp as pp
from jaxpp._execution.ensembles import map_paths
from jaxpp._execution.preflight import preflight
from jaxpp._execution.run import Run, build_run
from jaxpp._solver.schemes import SCHEMES


def differences(model, u0, t1, h, scheme, paths):
    with unwarned():
        request = preflight(build_run(model, u0=u0, t1=t1, dt=h, scheme=scheme))
    coarse, fine = (
        map_paths(Run.outcomes, r, paths)
        for r in (request.with_method(noise_refinement=2), request.finer(2))
    )
    # Quadratic noise gives the densities such heavy tails that only their logs have steady means.
    field = "log_final" if isinstance(model, pp.ZhaoSong) else "final"
    return np.asarray(getattr(coarse, field), float) - np.asarray(getattr(fine, field), float)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def strong_order(model, u0, t1, scheme):
    steps = 2.0 ** -np.arange(5, 9)
    return slope(steps, [abs(differences(model, u0, t1, h, scheme, 8192)).mean() for h in steps])


def weak_order(model, u0, t1, scheme, steps, state, paths=2**17):
    gaps = [differences(model, u0, t1, h, scheme, paths)[:, state] for h in steps]
    assert all(abs(gap.mean()) > 8 * gap.std() / np.sqrt(len(gap)) for gap in gaps)
    return slope(steps, [abs(gap.mean()) for gap in gaps])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_proportional_noise(scheme):
    model = FIG4.replace(sigma=(0.5, 0.4, 0.3), jump_rate=1)
    strong = strong_order(model, (1, 1, 1), 2, scheme)
    weak = weak_order(model, (1, 4, 1), 2, scheme, [1 / 4, 1 / 8, 1 / 16], state=1)
    print(f"{scheme}: strong {strong:.2f}, weak {weak:.2f}")
    assert strong == pytest.approx(SCHEMES[scheme].strong_order, abs=0.12)
    assert weak == pytest.approx(SCHEMES[scheme].weak_order, abs=0.15)


@pytest.mark.slow
def test_state_dependent_noise():
    preset = pp.preset("zhao-song/fig4")
    strong = strong_order(preset.model, preset.u0, 1, "split")
    quiet, loud = (
        weak_order(preset.model, u0, 1, "split", [1 / 4, 1 / 8, 1 / 16], state, paths)
        for u0, state, paths in [((2, 1, 1), 1, 2**17), ((1, 4, 4), 2, 2**15)]
    )
    print(f"ZhaoSong: strong {strong:.2f}, weak {quiet:.2f}, and {loud:.2f} where noise is loud")
    assert strong == pytest.approx(1, abs=0.12)
    assert quiet == pytest.approx(2, abs=0.15)
    assert loud == pytest.approx(1, abs=0.15)  # the order that bias estimates assume


@pytest.mark.slow
def test_milstein_keeps_its_order_with_state_dependent_noise():
    """The horizon is short, since an explicit scheme blows up on this noise's far excursions."""
    model = pp.preset("zhao-song/fig4").model
    assert strong_order(model, (2, 1.5, 1.5), 0.25, "milstein") == pytest.approx(1, abs=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_schemes_share_their_limit(scheme):
    ours, theirs = (
        pp.simulate(FIG4, (1, 1, 1), 4, 2**-9, paths=2048, scheme=s) for s in ("split", scheme)
    )
    assert_mean(ours.final - theirs.final, 0, slack=2e-3)


@pytest.mark.slow
def test_state_dependent_noise_stays_positive_where_euler_fails():
    preset = pp.preset("zhao-song/fig2")
    with unwarned():
        ours, euler = (
            pp.simulate(preset.model, preset.u0, 20, 0.02, paths=2048, scheme=s)
            for s in ("split", "euler")
        )
    assert not ours.status.any() and np.isfinite(ours.log_final).all()
    assert euler.status.any()


@pytest.mark.slow
def test_suggested_step_meets_its_tolerance():
    dt = pp.suggest_dt(FIG4, (1, 1, 1), 100, tolerance=1e-3)
    assert dt == 0.25
    request = preflight(build_run(FIG4, u0=(1, 1, 1), t1=100, dt=dt))
    coarse, fine = (
        map_paths(Run.outcomes, r, 8192).time_average
        for r in (request.with_method(noise_refinement=2), request.finer(2))
    )
    # A NumPy copy of the scheme, against steps of 1/16 on shared noise. Halving shows 3/4 of it.
    bias = np.array([-0.8e-4, 1.8e-4, 1.8e-4])
    assert_mean((coarse - fine) / fine.mean(axis=0) * 4 / 3, bias, expected_se=5e-5)


@pytest.mark.slow
def test_the_bias_of_eulers_step_is_estimated():
    dt = pp.suggest_dt(FIG4, (1, 1, 1), 100, tolerance=7e-3, scheme="euler", paths=2048)
    worst = np.argmax(abs(dt.bias))
    assert dt == 1 / 64  # where an independent solver has a bias of 0.39%
    assert_near(abs(dt.bias[worst]), dt.bias_se[worst], 3.9e-3, slack=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "noise", "strong"),
    [
        ("dx = x(2 − a x(t − 0.5)) dt + 0.5 x dB", None, 1),
        ("dx/dt = x(1 + a − x)", {"a": pp.OrnsteinUhlenbeck(1, 1)}, 1),
        ("dx/dt = x(2 − a x)", {"a": pp.WhiteNoise(0.2)}, 1),
        ("dx = x(2 − a x) dt + √(0.1 x) dB", None, 0.5),
    ],
    ids=["delay", "coloured", "white", "demographic"],
)
def test_other_forcings(text, noise, strong):
    model = pp.Model.from_equations(text, {"a": 1}, fluctuations=noise)
    weak = weak_order(model, [0.5], 2, "split", [1 / 4, 1 / 8], 0, 2**18)
    found = strong_order(model, [0.5], 2, "split")
    print(f"{text}: strong {found:.2f}, weak {weak:.2f}")
    assert weak == pytest.approx(2, abs=0.25) and strong - 0.12 < found < 1.12


@pytest.mark.slow
def test_general_terms():
    """Noises that do not commute, and a compensated jump that depends on both states."""
    model = pp.Model.from_equations(
        "dx = x(2 − x) dt + 0.6 x y/(1 + y) dB₁ + 0.4 √(x + 1) x dB₂ − 0.6 x y/(1 + y) dÑ \n"
        "dy = (x − y) dt − 0.5 √(x y) dB₁ + 0.6 x y/(1 + x) dÑ",
        {"jump_rate": 2},
    )
    weak = weak_order(model, [1, 4], 1, "split", [1 / 8, 1 / 16], 0, 2**18)
    strong = strong_order(model, [1, 4], 0.5, "split")
    print(f"general terms: strong {strong:.2f}, weak {weak:.2f}")
    assert (strong, weak) == pytest.approx((0.5, 1), abs=0.15)
