"""Plots draw the numbers that they are given, on labelled axes."""

import io

import numpy as np
import pytest
import xarray
from helpers import FIG3, LOGISTIC
from matplotlib import pyplot
from matplotlib.colors import to_hex

import jaxpp as pp


@pytest.fixture(scope="module")
def solution():
    return pp.simulate(FIG3, (1, 1, 1), 100, 0.125, paths=256, save_every=2)


def test_paths_show_the_median_on_the_given_axes(solution):
    ax = pyplot.subplot()
    assert pp.plot.paths(solution, "z", ax=ax) is ax
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), np.median(solution.us[..., 2], axis=0), rtol=0.01
    )
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "density")


def test_the_path_without_noise_has_a_style_and_a_legend_of_its_own():
    model = LOGISTIC.replace(sigma1=0.5)
    noisy = pp.simulate(model, [0.1], 8, 0.125, paths=16, save_every=1)
    ax = pp.plot.paths(noisy, deterministic=model)
    (line,) = [x for x in ax.lines if to_hex(x.get_color()) == "#000000" and len(x.get_xdata())]
    t, x = line.get_xydata().T
    np.testing.assert_allclose(x, 1 / (1 + 9 * np.exp(-t)), rtol=5e-3)
    assert "without noise" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_running_averages_end_at_the_time_average(solution):
    ax = pp.plot.running_average(solution, "x", bounds=pp.persistence_bounds(FIG3))
    median, lower, upper = (line.get_ydata()[-1] for line in ax.lines[:3])
    assert median == pytest.approx(np.median(solution.time_average[:, 0]), rel=0.01)
    assert (lower, upper) == pytest.approx((0.5559, 3.1667), rel=1e-3)


def test_phase_portraits(solution):
    ax = pp.plot.phase_portrait(solution, ("y", "x"))
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), solution.us[0][:, [1, 0]])
    assert pp.plot.phase_portrait(solution, ("x", "y", "z")).get_zlabel() == "z"


def test_mistakes_are_explained(solution):
    with pytest.raises(ValueError, match="Pass save_every"):
        pp.plot.paths(pp.simulate(FIG3, (1, 1, 1), 1, 0.125, paths=8))
    with pytest.raises(ValueError, match="Unknown state 'w'"):
        pp.plot.paths(solution, "w")


def test_maps_and_lines_of_a_sweep():
    grid = {"sigma1": [0.9, 0.1, 0.5], "gamma1": [-0.4, 0.2]}
    result = pp.sweep(LOGISTIC.replace(jump_rate=0.5), grid, u0=[1], t1=20, dt=0.125, paths=64)
    ordered = result.time_average.sortby("sigma1").values[..., 0]
    ax = pp.plot.sweep_map(result)
    np.testing.assert_array_equal(ax.collections[0].get_array(), ordered.T)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("σ₁", "γ₁")
    line = pp.plot.sweep_lines(result, gamma1=0.2).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), ordered[:, 1])
    with pytest.raises(ValueError, match="Fix the others"):
        pp.plot.sweep_lines(result)


def test_names_stay_text(solution):
    odd = ["$\\frac{$", "_hidden", "<b>"]
    ax = pp.plot.paths(solution.to_xarray().assign_coords(state=odd))
    ax.figure.savefig(io.BytesIO())
    assert len(ax.get_legend().get_texts()) == len([*odd, "one path"])
    assert "<b>" not in pp.Model(lambda u, p: u, species={"all": odd})._repr_html_()


def test_a_figure_fits_a_column_in_grey_and_in_vectors(solution):
    ax = pyplot.figure(figsize=(3.4, 2.6), layout="constrained").add_subplot()
    pp.plot.running_average(solution, ax=ax, bounds=pp.persistence_bounds(FIG3))
    ax.figure.savefig(picture := io.BytesIO(), format="svg")
    ax.figure.canvas.draw()
    box, page = ax.get_legend().get_window_extent(), ax.figure.bbox
    assert not box.overlaps(ax.bbox) and page.contains(*box.p0) and page.contains(*box.p1)
    assert len({x.get_linestyle() for x in ax.lines if x.get_label() in tuple("xyz")}) == 3
    assert b"<image" not in picture.getvalue()


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (0.80754321, 0.00113, "0.8075 ± 0.0011"),
        (1234.56, 99.7, "1230 ± 100"),
        (160.503812, 0.00017, "160.50381 ± 0.00017"),
        (-0.00004, 0.02, "0.000 ± 0.020"),
        (1.23456e10, 2.34e7, "1.2346e+10 ± 2.3e+07"),
        (0.5, 0, "0.5 ± 0"),
    ],
)
def test_estimates_are_rounded_to_their_errors(value, se, text):
    assert f"({text};" in repr(pp.Estimate(np.float64(value), np.float64(se), 0))


def test_fluctuations_leave_out_failed_paths():
    values = np.array([[1.0, 2.0], [90.0, 90.0], [2.0, 3.0], [3.0, 4.0]])
    saved = xarray.Dataset(
        {
            "fluctuations": (("path", "time", "parameter"), values[..., None]),
            "status": ("path", [0, 1, 0, 0]),
        },
        coords={"time": [0.0, 1.0], "parameter": ["r"]},
    )
    median = pp.plot.fluctuations(saved).lines[0]
    np.testing.assert_array_equal(median.get_ydata(), [2, 3])
    with pytest.raises(ValueError, match="Every path of solution failed"):
        pp.plot.fluctuations(saved.isel(path=[1]))


def test_a_histogram_checks_its_result():
    dims = ("state", "bin")
    # The bins of y are NaN, as where its densities are beyond the range of a float.
    edges = np.array([[0.0, 1.0, 2.0], [np.nan] * 3])
    heights = 0.5 / np.diff(edges)
    result = xarray.Dataset(
        {
            "density": (dims, heights),
            "density_se": (dims, heights / 10),
            "settled": ("state", [True, True]),
        },
        coords={"state": ["x", "y"], "left": (dims, edges[:, :-1]), "right": (dims, edges[:, 1:])},
        attrs={"log": 0},
    )
    assert pp.plot.histogram(result, "x").get_xlabel() == "x"
    for wrong in (None, result[["settled"]], result.drop_vars("settled")):
        with pytest.raises(ValueError, match=r"must come from jaxpp\.stationary_histogram"):
            pp.plot.histogram(wrong)
    with pytest.raises(ValueError, match="no histogram of y"):
        pp.plot.histogram(result, "y")
