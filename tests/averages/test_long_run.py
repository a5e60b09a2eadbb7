"""Long-run averages and their slopes, against closed forms."""

import csv
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import lotka_volterra
import numpy as np
import pytest
from helpers import FIG4, LOGISTIC, LOTKA_VOLTERRA, ROOT, unwarned
from scipy import integrate, special

import jaxpp as pp
from jaxpp._cli.main import main

typed, slow = pp.Model.from_equations, pytest.mark.slow
HARVESTED = typed("dx = x(1 − h − x) dt + s x dB", {"h": 0.3, "s": 0.4})


def assert_covers(found, exact, name="time_average", within=1e-3):
    """The error covers the exact value, and is at most `within` of the largest one."""
    value, error, exact = found[name].values, found[f"{name}_error"].values, np.asarray(exact)
    assert np.all(abs(value - exact) <= error), f"{value} ± {error} is not {exact}"
    assert np.all(error <= within * abs(exact).max())


def no_number(model, outcome, **options):
    with pytest.warns(pp.JaxppWarning, match=outcome):
        found = pp.long_run(model, **options)
    assert (found.outcome == outcome).all()
    assert found["value" if "average" in options else "time_average"].isnull().all()


@slow
@pytest.mark.parametrize(
    ("crowding", "its_integral", "sigma", "power"),
    [
        ("x²/(1 + x)", lambda x: x - np.log1p(x), 1.25, 1),
        ("x³", lambda x: x**3 / 3, 1.2, 1),
        ("√x", lambda x: 2 * np.sqrt(x), 0.8, 2),
    ],
)
def test_errors_cover_for_a_population_with_rare_dips_and_peaks(
    crowding, its_integral, sigma, power
):
    """The stationary density of y = ln x is exp(2/σ² ∫ (1 − σ²/2 − crowding) dy)."""
    model = typed(f"dx = x(1 − {crowding}) dt + {sigma} x dB")
    strength = 2 / sigma**2

    def moment(k):
        def weighted_density(y):
            return np.exp((k + strength - 1) * y - strength * its_integral(np.exp(y)))

        return integrate.quad(weighted_density, -200, 6, points=[-20, -5, 0, 1, 2])[0]

    runs = [pp.long_run(model, average=f"x^{power}", rtol=0.01, seed=seed) for seed in range(30)]
    misses = np.array([run.value.item() for run in runs]) - moment(power) / moment(0)
    in_errors = abs(misses) / [run.value_error.item() for run in runs]
    # Of thirty 95% bounds, over four fail once in 60 tries.
    assert np.sum(in_errors > 1) <= 4
    assert in_errors.max() < 2


@slow
def test_the_control_does_not_hide_the_bias_of_the_step_at_which_it_was_fitted():
    """The noise grows fivefold with the density, so the first step is too long for the peaks."""
    model = typed("dx = x(1 − x) dt + 0.6 x (1 + x)/(1 + 0.2 x) dB")
    y = np.linspace(-12, 6, 200_001)
    x = np.exp(y)
    variance = (0.6 * (1 + x) / (1 + 0.2 * x)) ** 2
    potential = integrate.cumulative_trapezoid(2 * (1 - x) / variance, y, initial=0)
    density = np.exp(potential - y) / variance
    exact = density[x < 0.3].sum() / density.sum()

    runs = [pp.long_run(model, average="(x < 0.3)", rtol=0.02, seed=seed) for seed in range(16)]
    # Of sixteen 95% bounds, over three fail once in 140 tries.
    assert sum(abs(run.value.item() - exact) > run.value_error.item() for run in runs) <= 3


def test_averages_over_a_grid_and_past_a_threshold():
    found = pp.long_run(LOTKA_VOLTERRA, {"d": [0.5, 2.5]})
    assert found.time_average.dims == ("d", "state") and found.within_rtol.all()
    assert_covers(found, [[0.545, 0.92 - 0.2725], [1.84, 0]])
    assert found.outcome.values.tolist() == [["settled"] * 2, ["settled", "dies out"]]
    assert pp.plot.sweep_lines(found).get_ylabel() == "long-run average"
    ticks = pp.plot.averages(found, d=2.5).get_yticklabels()
    assert [x.get_text() for x in ticks] == ["x", "y (dies out)"]


@pytest.mark.slow
def test_a_yield_and_its_slopes():
    assert_covers(pp.long_run(HARVESTED, average="h x"), 0.3 * 0.62, "value")
    slopes = pp.sensitivity(HARVESTED, ["h", "s"], average="h x", elasticity=True)
    assert_covers(slopes, [0.32, -0.12], "gradient", 0.02)
    assert_covers(slopes, np.array([0.32 * 0.3, -0.12 * 0.4]) / 0.186, "elasticity", 0.02)
    assert (slopes.flag == "ok").all()
    assert "long-run average of h x" in pp.plot.tornado(slopes).get_xlabel()


@slow
def test_any_function_of_the_states():
    def moments(u, p):
        return {"square": u[0] ** 2, "log": jnp.log(u[0]), "saturated": u[0] / (1 + u[0])}

    found = pp.long_run(HARVESTED, average=moments)
    shape, scale = 2 * 0.7 / 0.16 - 1, 0.08  # of the stationary gamma law
    saturated = 1 - special.hyperu(1, 2 - shape, 1 / scale) / scale
    exact = [0.7 * 0.62, special.digamma(shape) + np.log(scale), saturated]
    assert found.output.values.tolist() == ["square", "log", "saturated"]
    assert_covers(found, exact, "value")
    assert pp.rerun(found, average=moments).equals(found)
    with pytest.raises(ValueError, match="Pass it again as average="):
        pp.rerun(found)
    with pytest.raises(ValueError, match="not the function"):
        pp.rerun(found, average=lambda u, p: u[0])


@slow
def test_figure_4():
    found = pp.long_run(FIG4)
    assert np.all(
        abs(found.time_average - [2.3585, 0.0880, 1.320])
        < found.time_average_error + [5e-5, 5e-5, 5e-4]
    )
    assert found.within_rtol.all()
    both = pp.bound_sensitivity(FIG4, ["gamma3", "sigma1"], kappa=0.4, simulated=True).sel(
        state="z"
    )
    assert np.all(
        abs(both.simulated_gradient - [-28.3, -7.90]) < both.simulated_gradient_error + [0.1, 0.02]
    )
    assert np.all(both.simulated_gradient_error < 0.02 * abs(both.simulated_gradient))
    assert not both.gradient.sel(parameter="gamma3").any()


@slow
@pytest.mark.parametrize("number", range(4))
def test_random_lotka_volterra_systems(number):
    averages, slopes = lotka_volterra.covered(number, seed=0)
    assert averages.all() and slopes.all()


@slow
def test_the_generator_knows_marks_clocks_and_correlations():
    sd, rates = np.array([0.2, 0.1]), np.array([0.3, 0.6])
    model = LOTKA_VOLTERRA.replace(
        correlation=[[1, 0.7], [0.7, 1]], clocks="separate", jump_rate=list(rates),
        gamma=pp.LogNormal(-0.2, sd), compensated=False,
    )  # fmt: skip
    x = 0.545 + 0.2 * rates[1]
    assert_covers(pp.long_run(model), [x, 0.92 - 0.2 * rates[0] - x / 2], within=1e-5)
    # A product has no closed form, so plain means are the check on the control.
    ours, plain = (
        pp.long_run(model, average="x y", rtol=0.01, control_variates=x) for x in (True, False)
    )
    assert abs(ours.value - plain.value) < ours.value_error + plain.value_error
    assert ours.value_se < plain.value_se / 5


@slow
@pytest.mark.parametrize(
    ("options", "exact", "slopes"),
    [
        (
            {"regimes": pp.Regimes([{}, {"r": 0.4}], rates=[[0, 0.1], [0.3, 0]])},
            0.75 + 0.1 - 0.08,
            {"r_regime2": 0.25, "switch1_2": -0.6 * 0.3 / 0.16},
        ),
        (
            {"impulses": pp.Impulse(2.0, harvest=0.3)},
            0.92 + np.log(0.7) / 2,
            {"impulse1_period": -np.log(0.7) / 4, "impulse1_harvest1": -1 / 1.4},
        ),
        (
            {"fluctuations": {"r": pp.OrnsteinUhlenbeck(0.5, 0.2)}},
            0.92,
            {"sigma1_sq": -0.5, "u0_x": 0},
        ),
    ],
    ids=["regimes", "impulses", "coloured"],
)
def test_models_without_a_generator(options, exact, slopes):
    found = pp.sensitivity(LOGISTIC.replace(sigma1=0.4, **options), list(slopes))
    assert_covers(found, [exact], "value", 0.01)
    assert_covers(found, np.array([list(slopes.values())]).T, "gradient", 0.03)


@slow
def test_a_slow_season_and_a_delay():
    model = typed("dx = x(r + 3 cos(2π t/T) − x(t − 0.2)) dt + 0.2 x dB", {"r": 0.5, "T": 40})
    assert_covers(pp.long_run(model), [0.48])


@slow
def test_a_species_that_fades_slowly_averages_zero():
    found = pp.long_run(LOTKA_VOLTERRA.replace(d=1.84 - 0.045 + 2e-3))
    assert found.outcome.values.tolist() == ["settled", "dies out"]
    assert_covers(found, [1.84, 0])


@slow
def test_without_noise_and_with_an_absent_species():
    model = LOTKA_VOLTERRA.deterministic()
    assert_covers(pp.long_run(model), [0.5, 0.75], within=1e-5)
    assert_covers(pp.long_run(model, u0=(1, 0)), [2, 0], within=1e-5)


@slow
def test_where_the_start_decides():
    rivals = typed("x' = x(1 − x − 2 y) \n y' = y(1 − y − 2 x)")
    with unwarned():  # from equal densities either may win
        assert pp.long_run(rivals).time_average.isnull().all()
    with pytest.warns(pp.JaxppWarning, match="from u0 alone"):
        found = pp.long_run(rivals, u0=(1, 0.5))
    assert_covers(found, [1, 0])
    no_number(typed("x' = x(x − 0.3)(1 − x)"), "depends on the start")
    no_number(rivals.replace(sigma=(0.1, 0.1)), "depends on chance", u0=(1, 1))


@slow
def test_a_closed_population_needs_its_total():
    model = typed("S' = g I − S I \n I' = S I − g I", {"g": 0.7})
    no_number(model, "depends on the start")
    slopes = pp.sensitivity(model, ["g", "u0_I"], u0=(0.6, 0.4))
    assert_covers(slopes, [0.7, 0.3], "value")
    assert_covers(slopes, [[1, -1], [0, 1]], "gradient", 0.02)


@slow
def test_an_infinite_average_gets_no_number():
    # The stationary law has a tail of the power 1 − 2 a; the balance of means gives −1 / a.
    model = typed("dx = (1 + a x) dt + x dB", {"a": 0.2})
    no_number(model, "infinite or heavy-tailed")
    assert_covers(pp.long_run(model.replace(a=-1.5)), [2 / 3])
    no_number(model.replace(a=1), "grows without bound")


@slow
def test_certain_extinction_averages_zero():
    found = pp.long_run(LOGISTIC.replace(sigma1=0.1, demographic=[0.01]))
    assert found.outcome.item() == "dies out" and found.time_average.item() == 0


def test_a_spent_budget_gives_the_error_reached():
    with pytest.warns(pp.JaxppWarning, match="raise budget"):
        found = pp.long_run(HARVESTED, average="h x", control_variates=False, budget=1e6)
    assert not found.within_rtol and abs(found.value - 0.186) < 2 * found.value_error < 0.01


def test_a_result_is_stored_and_repeated(tmp_path):
    path, grid = tmp_path / "yield.nc", {"h": [0.2, 0.46]}
    found = pp.long_run(HARVESTED, grid, average="h x", out=path)
    assert_covers(found, [0.2 * 0.72, 0.2116], "value")
    assert pp.load(path).equals(found) and pp.rerun(path).equals(found)
    with ThreadPoolExecutor(2) as executor:
        assert pp.long_run(HARVESTED, grid, average="h x", executor=executor).equals(found)
    with pytest.raises(FileExistsError):
        pp.long_run(HARVESTED, grid, average="x", out=path)


@pytest.mark.parametrize("name", ["yields", "slopes"])
def test_stored_samples_open_and_run_again(name):
    stored = pp.load(ROOT / f"tests/data/format-1/long-run/{name}.nc")
    again = pp.rerun(stored)
    for variable in {"value", "gradient"} & set(stored):
        errors = again[f"{variable}_error"] + stored[f"{variable}_error"]
        assert (abs(again[variable] - stored[variable]) <= errors).all()


@pytest.mark.parametrize(("more", "exact"), [("", 0.186), ('wrt = "h"', 0.32)])
def test_an_experiment_file(tmp_path, more, exact):
    path = tmp_path / "yield.toml"
    path.write_text(
        f"""kind = "long_run"
        [model]
        equations = "dx = x(1 - h - x) dt + s x dB"
        params = {{ h = 0.3, s = 0.4 }}
        [options]
        average = "h x"
        {more}"""
    )
    with pytest.raises(SystemExit) as end:
        main(["run", str(path), "--out", str(tmp_path)])
    assert end.value.code == 0 and (tmp_path / "yield.png").stat().st_size
    rows = list(csv.DictReader((tmp_path / "yield.csv").read_text().splitlines()))
    row = next(x for x in rows if x["quantity"] == ("gradient" if more else "h x"))
    assert abs(float(row["value"]) - exact) <= float(row["error"]) and row["outcome"] == "settled"
    assert pp.rerun(tmp_path / "yield.nc").equals(pp.load(tmp_path / "yield.nc"))


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (pp.long_run, {"average": "h y"}, "average, line 1, column 3: y is unknown"),
        (pp.long_run, {"average": "Y = h x"}, "has no ="),
        (pp.long_run, {"average": "x(t − 1)"}, "past state"),
        (pp.long_run, {"average": "t x"}, "no season"),
        (pp.long_run, {"average": 3}, "average must be text"),
        (pp.long_run, {"average": lambda u, p: u[1]}, r"reads u\[1\]"),
        (pp.long_run, {"average": lambda u, p: p.k}, "Unknown parameter 'k'"),
        (pp.long_run, {"rtol": 2}, "For 2% write 0.02"),
        (pp.sensitivity, {"of": "final"}, "of belongs to a finite window"),
        (pp.sensitivity, {"check": True}, "check belongs to a finite window"),
        (pp.sensitivity, {"t1": 10}, "needs dt"),
        (pp.sensitivity, {"t1": 10, "dt": 0.1, "average": "x"}, "average belongs to the long run"),
    ],
)
def test_bad_input_is_named(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(HARVESTED, **options)


@slow
def test_a_plain_slope_turns_to_float64_where_its_differences_magnify_rounding():
    """⟨x⟩ = 1 − h − s²/2. Float32 would do for the average itself, but not for its slope."""
    quiet = HARVESTED.replace(s=1e-3)
    found = pp.sensitivity(quiet, "h", rtol=1e-4, control_variates=False)
    assert found.within_rtol.all()
    assert_covers(found, [[-1]], "gradient", 1e-4)


@slow
def test_typed_jumps_of_random_size_take_the_generators_control():
    """⟨x⟩ = 1 + rate · E ln(1 − c). No other control would make the error so small."""
    model = typed("dx = x(1 − x) dt − c x dN", {"c": pp.Uniform(0.1, 0.5), "jump_rate": 0.3})
    mean_log = (0.9 * np.log(0.9) - 0.5 * np.log(0.5)) / 0.4 - 1
    slopes = pp.sensitivity(model, "c_high")
    assert_covers(slopes, [1 + 0.3 * mean_log], "value", within=1e-5)
    assert_covers(slopes, [[0.3 * (np.log(0.5) - mean_log) / 0.4]], "gradient")


@slow
def test_the_noise_of_marks_is_controlled():
    """The mean gain is 1 + 0.5 × 1 + 1 / 2. Uncontrolled, the marks would exhaust this budget."""
    model = typed("dx = (1 − x) dt + J dN", {"J": pp.Uniform(0, 2), "jump_rate": 0.5})
    stocked = model.replace(impulses=pp.Impulse(2.0, stock=[1]))
    assert_covers(pp.long_run(stocked, budget=1e7), [2])
