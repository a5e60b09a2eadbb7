"""`jaxpp analyze` finds the model in a whole manuscript. Nothing here is simulated."""

from pathlib import Path

import pytest
from command_line import jaxpp

from jaxpp._cli.subject import SubjectArguments, read_subject

SAMPLES = Path(__file__).parent / "samples"
PAPER = SAMPLES / "paper.tex"
NUMBERS = SAMPLES / "numbers.csv"
MODEL = [
    "dx = (x*(r - a*x) - b*x*y/(1 + h*x)) dt + sigma1*x dB1 + gamma*x dÑ",
    "dy = (k*b*x*y/(1 + h*x) - m*y) dt + sigma2*y dB2",
]
LOGISTIC = r"\begin{equation} dx = x (r - x) dt \end{equation}"


def read(path, *assignments, labels=(), params=None):
    return read_subject(SubjectArguments(str(path), labels, params, assignments))


@pytest.fixture
def manuscript(tmp_path):
    def write(body, preamble="", encoding="utf-8"):
        path = tmp_path / "paper.tex"
        text = f"{preamble}\n\\begin{{document}}\nSome prose here.\n{body}\n\\end{{document}}\n"
        path.write_text(text, encoding=encoding)
        return path

    return write


def test_the_parameters_single_out_the_model_and_the_user_is_told():
    subject = read(PAPER, params=NUMBERS)
    assert subject.model.equations.splitlines() == MODEL
    assert "line 20 of paper.tex (--label eq:model)" in subject.note
    assert "definition from line 27" in subject.note
    assert "--label eq:ode" in subject.note and "--label line:33" in subject.note


def test_without_parameters_the_candidates_are_listed():
    message = jaxpp("analyze", PAPER, status=2)
    assert "in 3 places" in message and "eq:limit" not in message
    for candidate in ("eq:ode  (line 14 ", "eq:model  (line 20 ", "line:33  (line 33 "):
        assert f"--label {candidate}" in message


def test_a_label_picks_its_display_and_mistakes_keep_their_place():
    subject = read(PAPER, "r=1", "a=1", "b=1", "k=1", "m=1", labels=["eq:ode"])
    assert subject.model.equations == "dx = (x*(r - a*x) - b*x*y) dt\ndy = (k*b*x*y - m*y) dt"

    message = jaxpp("analyze", PAPER, "--label", "eq:model", status=2)
    column = PAPER.read_text().splitlines()[21].index("(r - a") + 2
    assert f"paper.tex, line 22, column {column}: r is unknown" in message
    assert "h=..." in message and "f=..." not in message and "--params" in message
    assert "--label eq:model" in jaxpp("analyze", PAPER, "--label", "eq:modle", status=2)
    assert "--label picks" in jaxpp("analyze", "wu-yuan/fig4", "--label", "eq:model", status=2)


@pytest.mark.parametrize(
    "rival",
    [
        r"\[ dx = x (r - 2 x) dt \]",
        r"$$ \dot{x} = r x $$",
        r"\begin{align*} x'(t) &= r x(t) \end{align*}",
        r"\begin{gather} \frac{d}{dt} x(t) = r x(t) \end{gather}",
        r"\[ \frac{dx(t)}{x(t)} = r \, dt \]",
        r"\[ dx/dt = r x \]",
    ],
)
@pytest.mark.parametrize("between", ["\nOr else:\n", "\nand\n"])
def test_two_models_with_the_same_parameters_are_never_chosen_between(manuscript, rival, between):
    with pytest.raises(ValueError, match="(?s)in 2 places.*--label line:4.*--label line:6"):
        read(manuscript(LOGISTIC + between + rival), "r=1")


def test_a_display_without_parameters_does_not_win_by_default(manuscript):
    with pytest.raises(ValueError, match="in 2 places"):
        read(manuscript(LOGISTIC + r" once scaled is \[ dx = x (1 - x) dt \]"))


def test_a_system_may_run_over_several_displays(manuscript):
    predator = r"\begin{equation}\label{lynx} dy = y (x - 1) dt \end{equation}"
    expected = "dx = x*(r - x) dt\ndy = y*(x - 1) dt"
    assert read(manuscript(f"{LOGISTIC}\nand\n{predator}"), "r=1").model.equations == expected

    apart = f"{LOGISTIC}\nwhile the lynxes follow\n{predator}"
    subject = read(manuscript(apart), "r=1", labels=["lynx", "line:4"])
    assert subject.model.equations == expected

    system = manuscript(rf"\begin{{subequations}}\label{{both}}{apart}\end{{subequations}}")
    for labels in ([], ["both"]):
        assert read(system, "r=1", labels=labels).model.equations == expected


def test_a_number_in_the_prose_is_never_taken_for_a_parameter(manuscript):
    with pytest.raises(ValueError, match="r is unknown"):
        read(manuscript(LOGISTIC + " where the case $r = 0$ is trivial."))


def test_what_is_not_printed_is_not_read(manuscript):
    hidden = r"\iffalse \[ dx = r x dt \] \fi \begin{comment} \[ dx = r dt \] \end{comment}"
    path = manuscript(f"{hidden}\nIs Lévy right? {LOGISTIC}", encoding="cp1252")
    assert read(path, "r=1").model.equations == "dx = x*(r - x) dt"
    with pytest.raises(ValueError, match="no display with a differential equation"):
        read(manuscript(hidden + r"\[ E = m c^2 \]"))


def test_the_model_and_its_macros_may_be_in_other_files(manuscript, tmp_path):
    (tmp_path / "macros.tex").write_text(r"\def\rate{r}")
    (tmp_path / "model.tex").write_text("\\input{paper}\n\\[ dx = x (\\rate - x) dt \\]")
    path = manuscript(r"\input{model}", preamble=r"\input{macros.tex}")
    assert "line 2 of model.tex" in read(path, "r=1", labels=["model.tex:2"]).note
    with pytest.raises(ValueError, match="model.tex, line 2, column 12: r is unknown"):
        read(path)


def test_a_file_of_bare_equations_is_still_read_whole(tmp_path):
    path = tmp_path / "model.tex"
    path.write_text("# the logistic model\n\\[ dx = x g \\, dt \\]\nwhere $g = r - x$\nx(0) = 2")
    subject = read(path, "r=1")
    assert (subject.model.equations, subject.note) == ("dx = x*(r - x) dt\nx(0) = 2", "")


def test_a_listing_shows_dense_formulas_and_says_when_none_can_be_read(manuscript):
    dense = r"\[ \begin{array}{ll} dx=x(r" + "-a_1x" * 20 + r")dt \end{array} \]"
    with pytest.raises(ValueError, match=r"(?s)\\\[ dx=x\(r-a_1x.* \.\.\.\nNone can be read"):
        read(manuscript(LOGISTIC + " or else " + dense))
