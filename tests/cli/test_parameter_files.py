"""The files of --params, as people save them. Nothing here is simulated."""

from pathlib import Path

import pytest

from jaxpp._cli.experiment import read_experiment
from jaxpp._cli.parameter_files import read_parameters
from jaxpp._cli.subject import SubjectArguments, read_subject

SAMPLES = Path(__file__).parent / "samples"
EXPECTED = {"r": 0.6, "sigma1": 0.125, "gamma": -2.0}


@pytest.fixture
def read(tmp_path):
    def read(text, name="numbers.csv", encoding="utf-8", assignments=(), own_lambda=False):
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return read_parameters(path, assignments, own_lambda).params

    return read


TABLES = {
    "no header": "r,0.6\nsigma1,0.125\ngamma,-2",
    "German Excel": "Parameter;Wert;\r\nr;0,6;\r\nσ1;0,125;\r\nγ;-2;\r\n;;\r\n",
    "quoted decimal commas": 'r,"0,6"\nσ₁,"1,25E-01"\nγ,−2',
    "tabs and a title": "Table 1\n\nname\tvalue\nr\t0.6\nσ_1\t12.5%\nγ\t-2\nSource: our survey",
    "a hint for Excel": "sep=;\nr;0.6\nsigma1;0.125\ngamma;-2",
    "LaTeX": "Meaning,Symbol,Value,Year\ngrowth,$r$,0.6,1999\nnoise,$\\sigma_{1}$,0.125,2004\n"
    "jump size,\\gamma,-2,2004",
    "words before symbols": "growth,r,0.6,d\nnoise,sigma1,0.125,d\njumps,gamma,-2,d",
    "R": '"","name","number"\n"1","r",0.6\n"2","sigma1",0.125\n"3","gamma",-2',
    "across": "r;σ1;γ\n0,6;0,125;-2",
    "across, from pandas": ",r,sigma1,gamma\n0,0.6,0.125,-2",
    "wide characters": "r，０．６\nσ1，０．１２５\nγ，－２",
    "assignments": "# rates\nr = 0.6  # growth\nsigma1 = .125\ngamma = -2",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("habit", TABLES)
def test_every_habit_gives_the_same_numbers(read, habit, encoding):
    assert read(TABLES[habit], encoding=encoding) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r,0,6\na,1", "line 1: .*several columns of numbers.*decimal comma"),
        ("name,value\na,1\nr,0,6", "line 3: .*more cells than the header"),
        ("name,low,high\nr,0.5,0.7", 'heading "value"'),
        ("r;1\nK;1,000", "line 2: in 1,000.*Write 1,0000 .* or 1000"),
        ("r;0,6\nK;1.000", "line 2: in 1.000"),
        ("r,\na,1", "line 1: the value of r is ''"),
        ("a,1\nr,NA", "line 2: the value of r is 'NA'"),
        ("a;1\ngrowth;01. Mai", "line 2: the value of growth"),
        ("a,1\nr,0.6 per day", "line 2: .*no unit"),
        ("a,1\n?1,0.5", "line 2: a letter of the name is lost"),
        ("a,1\ngrowth rate,0.5", "line 2: 'growth rate' is not the name"),
        ("σ1,0.1\nsigma_1,0.2", "line 2: sigma1 already has another value"),
        ("r,a\n1,2\n3,4", "one row of numbers"),
        ("", "no row with a name and a number"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_code_page_serves_for_notes_but_not_for_names(read):
    assert read("r;0,6;durée", encoding="cp1252") == {"r": 0.6}
    with pytest.raises(ValueError, match="CSV UTF-8"):
        read("µ;0,6", encoding="cp1252")


def test_special_names(read):
    text = "λ,2\nx(0),3\n$\\sigma_1^2$,0.04\n$x^*$,1"
    assert read(text) == {"jump_rate": 2, "u0_x": 3, "sigma1_sq": 0.04, "x_star": 1}
    assert read("lambda,2") == read("lambda = 2", "a.toml") == {"jump_rate": 2}
    assert read("λ,2", assignments=["lambda=3"]) == {"jump_rate": 3}
    assert read("λ,2", own_lambda=True) == read("λ = 2", "a.toml", own_lambda=True) == {"lambda": 2}


def test_a_variance_serves_for_its_intensity(tmp_path):
    path = tmp_path / "model.txt"
    path.write_text("dx = x(1 - x) dt + σ₁ x dB", encoding="utf-8")
    assert read_subject(SubjectArguments(str(path), assignments=["σ₁²=0.25"])).model.sigma1 == 0.5
    with pytest.raises(ValueError, match="Both sigma1 and its square"):
        read_subject(SubjectArguments(str(path), assignments=["σ₁²=0.25", "σ₁=1"]))


def test_set_overrides_the_file_under_any_spelling(read):
    assert read("r,1\nσ1,2", assignments=["sigma_1=3"]) == {"r": 1, "sigma_1": 3}


def test_toml_holds_laws_species_options_and_starts():
    arguments = SubjectArguments(str(SAMPLES / "paper.tex"), (), SAMPLES / "numbers.toml")
    subject = read_subject(arguments)
    model = subject.model
    run = subject.run
    assert model.species == {"hare": ("x",), "lynx": ("y",)}
    assert (model.gamma_low, model.gamma_high, model.impulse1_harvest1) == (-0.4, 0, 0.2)
    assert run["u0"]["x"] == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("r = 0,6", "line 1: 0,6 looks like a decimal comma"),
        ('r = 1\nh = { law = "unifrom" }', "line 2.*Did you mean 'uniform'"),
        ('[params]\nh = { law = "uniform", low = 0 }', "line 2.*h needs the key high"),
        ("[options]\nimpulse = 1", "line 2.*Did you mean 'impulses'"),
        ("r = 1\n[params]\nr = 2", "r is given twice"),
        ("", "no parameters"),
        ('r = 1\nu0_x = ""', "line 2: u0_x must be a number"),
        ("[model]\nr = 1", r"line 1: .*no \[model\]"),
    ],
)
def test_mistakes_in_toml_are_named_with_their_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, "numbers.toml")


def test_a_file_changes_a_preset(tmp_path):
    path = tmp_path / "numbers.toml"
    path.write_text('r = 0.7\ngamma = { law = "lognormal", mu = -0.1, sd = 0.2 }')
    model = read_subject(SubjectArguments("wu-yuan/fig4", parameter_file=path)).model
    assert (model.r, model.gamma3_sd, model.a) == (0.7, 0.2, 0.15)
    with pytest.raises(ValueError, match="names species"):
        read_subject(SubjectArguments("wu-yuan/fig4", parameter_file=SAMPLES / "numbers.toml"))


def test_an_experiment_file_takes_the_same_laws(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(
        '[model]\nequations = "dx = x(1 - x) dt + J x dN"\n'
        '[model.params]\njump_rate = 1\nJ = { law = "uniform", low = -0.5, high = 0 }\n'
        "[run]\nu0 = [1]\nt1 = 1"
    )
    assert read_experiment(path).model.J_low == -0.5
