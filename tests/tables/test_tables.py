"""`pp.table` on stored results, and on results that are written down here. Nothing is simulated."""

import dataclasses
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray
from helpers import FIG4, ROOT
from markdown_it import MarkdownIt

import jaxpp as pp
from jaxpp._tables import cells

STORED = sorted((ROOT / "tests/data/format-1").rglob("*.nc"))
AWKWARD = r"[*a_b* & 5% <i>x</i> | $y$ {\z} #1 ~^ `σ₁`"


def rows_of(table):
    """Read the table's cells from its HTML."""
    page = ElementTree.fromstring(f"<div>{table._repr_html_()}</div>")
    return [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]


def verdicts(name="prey"):
    chances = {"lost": 0.25, "escaped": 0.0}
    result = pp.Verdicts(
        {
            name: pp.Verdict(name, "persists", 0.41234, 0.001, chances, chances, "", 0.00321),
            "fox": pp.Verdict("fox", "depends on chance", np.nan, np.nan, chances, chances, ""),
        }
    )
    result.t1 = 100.0
    return result


def risks():
    dims = ("time", "species")
    slope_dims = ("time", "parameter", "species")
    return xarray.Dataset(
        {
            "probability": (dims, [[np.nan], [1.2345e-10]]),
            "probability_se": (dims, [[np.nan], [2e-12]]),
            "probability_error": (dims, [[np.nan], [5.67e-12]]),
            "upper_bound": (dims, [[3.01e-15], [1.3e-10]]),
            "outcome": (dims, [["bounded"], ["estimated"]]),
            "gradient": (slope_dims, [[[np.nan]], [[-0.0025]]]),
            "gradient_error": (slope_dims, [[[np.nan]], [[0.0003]]]),
        },
        {"time": [50.0, 100.0], "species": ["herd"], "parameter": ["sigma1_sq"]},
    )


def critical_curve():
    return xarray.Dataset(
        {
            "value": ("sigma1", [0.7612, np.nan]),
            "value_error": ("sigma1", [0.012, np.nan]),
            "outcome": ("sigma1", ["found", "never invades"]),
        },
        {"sigma1": [0.1, 0.9]},
        {"parameter": "sigma3", "bracket": [0, 1]},
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0234, "1.235 ± 0.023"),
        (-28.3712, 0.244, "−28.37 ± 0.24"),
        (123456.0, 7830.0, "123500 ± 7800"),
        (0.5, 0.0999, "0.50 ± 0.10"),
        (-0.00001, 0.02, "0.000 ± 0.020"),
        (1.2345e-10, 5.67e-12, "(1.234 ± 0.057) × 10⁻¹⁰"),
        (3.21e-320, 2e-321, "(3.21 ± 0.20) × 10⁻³²⁰"),
        (2.5e9, 4e7, "(2.500 ± 0.040) × 10⁹"),
        (160.503812, 0.00017, "160.50381 ± 0.00017"),
        (0.92, 1.4e-9, "0.920000000 ± 0.000000002"),
        (2.0, np.inf, "2 ± ∞"),
        (-np.inf, 0, "−∞"),
        (np.nan, np.nan, "none"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert cells.estimate(value, error=error).text == text


@pytest.mark.parametrize(
    ("name", "text", "latex"),
    [
        ("sigma1", "σ₁", r"$\sigma_{1}$"),
        ("sigma2_sq", "σ₂²", r"$\sigma_{2}^2$"),
        ("a1_2", "a₁,₂", "$a_{1,2}$"),
        ("gamma1_sd", "γ₁ sd", r"$\gamma_{\mathrm{1,sd}}$"),
        ("u0_x", "x(0)", "$x$$(0)$"),
        ("jump_rate", "jump rate", "jump rate"),
        ("birth_rate", "birth_rate", r"birth\_rate"),
    ],
)
def test_parameters_are_symbols(name, text, latex):
    assert (cells.symbol(name).text, cells.symbol(name).latex) == (text, latex)


def test_a_sweep_has_a_row_for_each_point_with_its_own_numbers():
    sweep = pp.load(ROOT / "tests/data/format-1/sweep.nc")
    table = pp.table(sweep)
    groups, headings, *rows = rows_of(table)
    assert groups == ["", "time average", "fraction extinct"]
    assert headings == ["σ₁", "γ₁", "x", "y", "z", "prey", "predator"]
    assert table.note.startswith("Each ± is one standard error")

    frame = table.to_pandas()
    assert len(frame) == len(rows) == 4
    for row, (_, exact) in zip(rows, frame.iterrows(), strict=True):
        point = sweep.sel(sigma1=float(row[0]), gamma1=float(row[1]), state="y")
        value, se = map(float, row[3].split(" ± "))
        assert abs(value - point.time_average) < 0.05 * se
        assert se == pytest.approx(point.time_average_se.item(), rel=0.05)
        assert exact.time_average_y == point.time_average
        assert exact.time_average_y_se == point.time_average_se


def test_a_part_of_a_result_keeps_the_values_that_were_fixed():
    sweep = pp.load(ROOT / "tests/data/format-1/sweep.nc")
    header, *rows = rows_of(pp.table(sweep.sel(sigma1=0.6, gamma1=0.3), "time_average"))
    assert header == ["σ₁", "γ₁", "state", "time average"]
    assert [row[:3] for row in rows] == [["0.6", "0.3", state] for state in "xyz"]


def test_small_risks_and_their_bounds():
    table = pp.table(risks())
    assert rows_of(table) == [
        ["time", "quantity", "herd"],
        ["50", "risk of extinction", "< 3.1 × 10⁻¹⁵"],
        ["50", "slope in σ₁²", "bounded"],
        ["100", "risk of extinction", "(1.234 ± 0.057) × 10⁻¹⁰"],
        ["100", "slope in σ₁²", "−0.00250 ± 0.00030"],
    ]
    assert table.note.startswith("Each ± is a 95% bound on the total error")
    assert r"$(1.234 \pm 0.057) \times 10^{-10}$" in table.to_latex()
    assert table.to_pandas().herd_upper[0] == 3.01e-15


def test_a_point_with_no_number_says_why():
    assert rows_of(pp.table(critical_curve())) == [
        ["σ₁", "critical σ₃"],
        ["0.1", "0.761 ± 0.012"],
        ["0.9", "never invades"],
    ]


def test_a_doubtful_slope_keeps_its_flag():
    slopes = pp.load(ROOT / "tests/data/format-1/own/sensitivity.nc")
    slopes["flag"] = slopes["flag"].astype(object).where(slopes.parameter != "a", "unstable")
    rows = {quantity: value for quantity, value in rows_of(pp.table(slopes))}
    assert rows["slope in a"].endswith("(unstable)") and "(" not in rows["function"]


def test_a_histogram_has_a_row_for_each_bin_of_each_state():
    dims = ("state", "bin")
    histogram = xarray.Dataset(
        {"density": (dims, [[0.5], [0.25]]), "density_se": (dims, [[0.1], [0.1]])},
        {"state": ["x", "y"], "left": (dims, [[0.0], [1]]), "right": (dims, [[2.0], [5]])},
    )
    assert rows_of(pp.table(histogram))[2] == ["y", "1", "5", "0.25 ± 0.10"]


def test_standard_errors_are_marked_among_total_errors():
    table = pp.table(verdicts())
    assert rows_of(table)[1:] == [
        ["prey", "persists", "0.4123 ± 0.0032", ""],
        ["fox", "depends on chance", "none", "0.25 ± 0.25 (s.e.)"],
    ]
    assert "marked s.e. is one standard error" in table.note and "95% bound" in table.note


def other_results():
    rate = pp.Estimate(value=0.0412, se=0.001, failed=0, error=0.003)
    two_ends = (pp.Attractor(("a",), 0.4, 0.02, -1.0, 0.1), pp.Attractor((), 0.6, 0.02, 1.0, 0.1))
    graph = pp.InvasionGraph(
        ("a", "b"), ((), ("a",)), {(): {"a": rate}, ("a",): {"b": rate}}, (), True, "", (), (), ""
    )
    threshold = pp.Threshold(
        "fox", "sigma3", 0.7612, 0.004, (0.75, 0.77), 0.95, True, {"r": 1.5}, {"r": 0.2}
    )
    maximum = pp.Maximum({"h": 0.5}, {"h": 0.01}, 0.25, 0.001, ("h",), "h x", xarray.Dataset())
    equilibrium = pp.Equilibrium(np.array([4.0, 0.0]), np.array([-1.0, -2.0]), "stable")
    return [
        (rate, ["0.0412 ± 0.0030"]),
        (pp.Estimate(np.array([1.0, 2.0]), np.array([0.1, 0.2]), 0), ["2.00 ± 0.20"]),
        (
            pp.Estimate(np.nan, np.nan, 0, attractors=two_ends),
            ["a", "0.400 ± 0.020", "−1.00 ± 0.10"],
        ),
        (graph, ["a", "", "0.0412 ± 0.0030"]),
        (threshold, ["critical σ₃", "0.7612 ± 0.0040", "below"]),
        (threshold, ["its slope in r", "1.50 ± 0.20", ""]),
        (maximum, ["best h", "0.500 ± 0.010 (at an end of its range)"]),
        (
            dataclasses.replace(maximum, risk=1.01e-9, risk_error=np.nan),
            ["risk of extinction there", "< 1.1 × 10⁻⁹"],
        ),
        ([equilibrium], ["4", "0", "stable"]),
        (pp.KappaCheck(0.4, 8.81, 0.12, False, 1.0), ["second moment", "8.81 ± 0.12"]),
        (pp.KappaCheck(0.4, 8.81, 0.12, False, 1.0), ["bounds it", "no"]),
        (FIG4, ["d₂", "0.02"]),
    ]


def test_the_other_kinds_of_result():
    for result, row in other_results():
        assert row in rows_of(pp.table(result))


def test_a_users_text_stays_text():
    table = pp.table(verdicts(AWKWARD))
    assert rows_of(table)[1][0] == AWKWARD
    rendered = MarkdownIt().enable("table").render(table.to_markdown())
    page = ElementTree.parse(io.StringIO(f"<div>{rendered}</div>"))
    assert [cell.text for cell in page.iter("td")][:2] == [AWKWARD, "persists"]
    assert r"{[}{*}a\_b{*} \& 5\% \ensuremath{<}i" in table.to_latex()
    assert table.to_pandas().species[0] == AWKWARD


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (risks(), "probabilty"), "Did you mean 'probability'"),
        (lambda: (risks().probability,), r"table\(result, 'probability'\)"),
        (lambda: (verdicts(), "outcome"), "variables picks from a Dataset"),
        (lambda: (3.0,), "got a float"),
        (lambda: (xarray.Dataset({"value": ("k", np.zeros(10**5))}),), "result.sel"),
    ],
)
def test_mistakes_name_the_fix(arguments, message):
    with pytest.raises(ValueError, match=message):
        pp.table(*arguments())


LAWS = [
    pp.LogNormal(-0.1, [0.2, 0.3, 1e-5]),
    pp.Uniform(-0.5, 0),
    pp.Beta(2, 5, -0.5, 0),
    pp.Discrete([-0.5, 1], weights=[1, 3]),
]


def test_a_model_shows_the_law_of_its_jumps():
    lines = [
        r"\ln(1 + \gamma_{2}) &\sim \mathrm{Normal}(-0.1,\ {0.3}^2)",
        r"\gamma_{2} &\sim \mathrm{Uniform}(-0.5,\ 0)",
        r"\gamma_{2} &\sim \mathrm{Beta}(2,\ 5) \text{ scaled to } (-0.5,\ 0)",
        r"\gamma_{2} &\in \{-0.5,\ 1\} \text{ with the odds } 1 : 3",
    ]
    for law, line in zip(LAWS, lines, strict=True):
        assert line in FIG4.replace(gamma=law)._repr_latex_()
    assert "one random draw" in FIG4.replace(gamma=LAWS[1]).to_latex()
    separate = FIG4.replace(gamma=LAWS[1], clocks="separate", compensated=False).to_latex()
    assert "one random draw" not in separate and r"\mathrm{d}N_{3}" in separate

    params = {"J": LAWS[1], "jump_rate": 1}
    typed = pp.Model.from_equations("dx = x(1 - x) dt + J x dN", params).to_latex()
    assert r"J &\sim \mathrm{Uniform}(-0.5,\ 0)" in typed and "low" not in typed


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("wang-zhao/fig1", {}),
        ("zhao-song/fig4", {}),
        *(("wu-yuan/fig4", {"response": f"holling{kind}"}) for kind in (1, 2, 3)),
        ("wu-yuan/fig4", {"response": "ratio-dependent"}),
        ("wu-yuan/fig4", {"response": "holling4", "w": 0.7}),
        ("wu-yuan/fig4", {"response": "beddington-deangelis", "w": 0.7}),
        ("wu-yuan/fig4", {"response": "crowley-martin", "w": 0.7}),
    ],
)
def test_the_latex_of_a_built_in_model_has_its_drift(preset, changes):
    model = pp.preset(preset).model.replace(**changes)
    drifts = re.findall(r"\\mathrm\{d\}\S+ &= .*\\mathrm\{d\}t", model.to_latex())
    rates = {name: value for name, value in model.parameters.items() if not is_noise(name)}
    read_back = pp.Model.from_equations(r"\\".join(drifts), rates)
    u = np.array([0.7, 1.9, 1.3])
    np.testing.assert_allclose(read_back.drift(u), model.drift(u), rtol=1e-5)


def is_noise(name):
    return name.startswith(("sigma", "gamma", "jump_rate"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="This needs pdflatex on the PATH.")
def test_tables_and_models_compile(tmp_path):
    results = [risks(), critical_curve(), verdicts(AWKWARD), *map(pp.load, STORED)]
    results += [result for result, _ in other_results()]
    tables = [pp.table(result).to_latex("A caption.") for result in results]
    models = [FIG4.replace(gamma=law) for law in LAWS]
    models += [pp.preset(name).model for name in ("zhao-song/fig4", "wang-zhao/fig1")]
    body = "\n".join([model.to_latex() for model in models] + tables).replace("[htbp]", "[!h]")
    (tmp_path / "paper.tex").write_text(
        "\\documentclass{article}\\usepackage{amsmath}\\extrafloats{50}\n"
        f"\\begin{{document}}\n{body}\\end{{document}}\n",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    compiled = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert compiled.returncode == 0, compiled.stdout[-2000:]
