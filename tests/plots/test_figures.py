"""Figures for a journal: panels of paths, phase maps, critical curves, and the style for print.

The results are made up here from formulas, so that what should be drawn is known exactly.
"""

import io

import numpy as np
import pytest
import xarray
from matplotlib import pyplot
from matplotlib.contour import ContourSet

import jaxpp as pp


@pytest.fixture(autouse=True)
def journal_style():
    with pyplot.style.context("jaxpp.journal"):
        yield


def ensemble(paths):
    us = np.random.default_rng(0).lognormal(size=(paths, 30, 3))
    dims = ("path", "time", "state")
    return xarray.Dataset(
        {"us": (dims, us), "log_us": (dims, np.log(us)), "status": ("path", np.zeros(paths))},
        {"time": np.arange(30.0), "state": ["x1", "y", "hares"]},
    )


def phase_result(se=1e-4):
    """The prey invades where σ + γ < 1.45, and the predator, more slowly, where σ + γ < 0.65."""
    values = np.linspace(0, 1, 6)
    total = values[:, None] + values
    rate = np.stack([1.45 - total, 0.1 * (0.65 - total)], axis=-1)
    dims = ("sigma1", "gamma1", "species")
    return xarray.Dataset(
        {
            "invasion_rate": (dims, rate),
            "invasion_rate_se": (dims, np.full(rate.shape, se)),
            "sign": (dims, np.where(abs(rate) > 3 * se, np.sign(rate), 0)),
            "published": (("sigma1", "gamma1", "claim"), total[..., None] > 1.7),
        },
        {
            "sigma1": values,
            "gamma1": values,
            "species": ["prey", "predator"],
            "claim": ["Theorem 1: all die"],
        },
    )


def curve_result():
    def along(*values):
        return "sigma1", list(values)

    return xarray.Dataset(
        {
            "value": along(0.8, 0.6, 0.3, np.nan),
            "value_error": along(0.01, 0.02, 0.05, np.nan),
            "invades_below": along(True, True, True, False),
            "outcome": along("found", "found", "found", "never invades"),
            "published_low": (("sigma1", "claim"), [[0.9], [0.8], [0.6], [0.0]]),
            "published_high": (("sigma1", "claim"), np.ones((4, 1))),
        },
        {"sigma1": [0.0, 0.4, 0.8, 1.2], "claim": ["Theorem 1: all die"]},
        {"kind": "threshold", "species": "predator", "parameter": "sigma3", "bracket": [0, 1]},
    )


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def legend_entry_at(ax, point):
    """Return the label of the colour that the map has at this point, as it is rendered."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    column, row = ax.transData.transform(point).astype(int)
    for patch, text in zip(ax.get_legend().legend_handles, legend_texts(ax), strict=True):
        if np.allclose(patch.get_facecolor(), pixels[row, column], atol=0.01):
            return text
    return None


def test_each_state_has_a_panel_with_its_symbol_and_its_path_as_a_solid_line():
    solution = ensemble(paths=1)
    panels = pp.plot.path_panels(solution)
    assert [ax.get_ylabel() for ax in panels] == ["$x_{1}(t)$", "$y(t)$", "hares"]
    assert [ax.get_xlabel() for ax in panels] == ["", "", "time $t$"]
    for ax, path in zip(panels, solution.us.values[0].T, strict=True):
        (line,) = ax.lines
        np.testing.assert_array_equal(line.get_ydata(), path)
        assert line.get_linestyle() == "-"
    assert {line.get_linestyle() for line in pp.plot.paths(solution).lines} == {"-"}


def test_panels_go_on_the_users_axes():
    solution = ensemble(paths=9)
    _, row = pyplot.subplots(1, 2)
    assert pp.plot.path_panels(solution, ["hares", "y"], ax=row) == list(row)
    np.testing.assert_allclose(row[0].lines[0].get_ydata(), np.median(solution.us[..., 2], axis=0))
    assert all(ax.get_xlabel() for ax in row)
    with pytest.raises(ValueError, match="ax must hold 3 axes"):
        pp.plot.path_panels(solution, ax=row)


def test_the_colours_of_a_phase_map_follow_its_boundaries_and_stop_at_0():
    ax = pp.plot.phase_diagram(phase_result(), published=False)
    assert ax.get_xlim() == ax.get_ylim() == (0, 1)
    # The points of each pair are nearest to the same grid point, but on two sides of a boundary.
    assert legend_entry_at(ax, (0.38, 0.23)) == "both can invade"
    assert legend_entry_at(ax, (0.44, 0.25)) == "only prey can invade"
    assert legend_entry_at(ax, (0.79, 0.62)) == "only prey can invade"
    assert legend_entry_at(ax, (0.84, 0.65)) == "none can invade"
    assert len(legend_texts(ax)) == 3
    assert pp.plot.sweep_map(phase_result(), "invasion_rate").get_xlim()[0] == 0


def test_a_phase_map_does_not_colour_what_is_undecided():
    result = phase_result(se=0.005)  # The predator's sign is unsure for 0.5 < σ + γ < 0.8.
    result["invasion_rate"][4, 1] = np.nan
    result["sign"][4, 1] = 0
    ax = pp.plot.phase_diagram(result, published=False)
    assert legend_entry_at(ax, (0.2, 0.25)) == "both can invade"
    assert legend_entry_at(ax, (0.2, 0.35)) == "undecided"
    assert legend_entry_at(ax, (0.8, 0.2)) == "undecided"


def test_a_phase_map_hatches_a_claim_only_where_it_holds():
    ax = pp.plot.phase_diagram(phase_result())
    (hatched,) = [x for x in ax.collections if isinstance(x, ContourSet) and any(x.hatches)]
    assert hatched.get_paths()[0].vertices.sum(axis=1).min() > 1.7
    assert "Thm 1: all die" in legend_texts(ax)


def test_a_critical_curve_has_its_band_and_marks_a_point_with_no_root():
    result = curve_result()
    ax = pp.plot.threshold(result)
    curve, marks, exit_line = ax.lines
    assert exit_line.get_xydata().tolist() == [[0.8, 0.3], [1.2, 0]]
    np.testing.assert_array_equal(curve.get_ydata(), result.value)
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 0.8, 1]), [0.25, 0.35])
    assert marks.get_xdata().tolist() == [1.2]
    assert {"cannot invade at all", "Thm 1: all die"} < set(legend_texts(ax))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("σ₁", "σ₃")
    with pytest.raises(ValueError, match="with grid="):
        pp.plot.threshold(phase_result())


@pytest.mark.parametrize(
    "draw",
    [
        lambda: pp.plot.path_panels(ensemble(paths=9))[0],
        lambda: pp.plot.phase_diagram(phase_result(se=0.005)),
        lambda: pp.plot.threshold(curve_result()),
    ],
    ids=["panels", "phase map", "critical curve"],
)
def test_a_figure_fits_one_column_and_has_no_type_3_font(draw):
    ax = draw()
    pdf = io.BytesIO()
    ax.figure.savefig(pdf, format="pdf")
    assert b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()
    assert b"/Subtype /Image" not in pdf.getvalue()

    ax.figure.canvas.draw()
    drawn = ax.figure.get_tightbbox()
    assert drawn.x0 >= 0 and drawn.x1 <= 3.4 and drawn.y1 <= ax.figure.get_figheight()
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)
    assert ax.bbox.width / ax.figure.dpi > 2.6


@pytest.mark.parametrize("loc", ["left", "center", "right"])
def test_a_title_stands_above_the_legend(loc):
    ax = pp.plot.phase_diagram(phase_result())
    title = ax.set_title("A title that is set afterwards", loc=loc)
    ax.figure.canvas.draw()
    box = title.get_window_extent()
    assert ax.get_legend().get_window_extent().y1 <= box.y0 and box.y1 <= ax.figure.bbox.y1
    assert ax.figure.axes == [ax]


def test_single_paths_are_in_the_legend():
    assert legend_texts(pp.plot.paths(ensemble(paths=9), "y")) == ["y", "one path"]
    assert legend_texts(pp.plot.paths(ensemble(paths=9), "y", samples=0)) == ["y"]


def test_only_uneven_times_get_dots():
    even = ensemble(paths=9)
    assert pp.plot.paths(even, "y").lines[0].get_marker() == "None"
    assert pp.plot.paths(even.isel(time=[0, 1, 5, 7]), "y").lines[0].get_marker() == "o"
