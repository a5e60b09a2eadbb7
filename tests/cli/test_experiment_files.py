"""Experiment files as people type them."""

import random
import re

import numpy as np
import pytest
from helpers import ROOT

import jaxpp as pp
from jaxpp._cli.dry_run import describe_work
from jaxpp._cli.experiment import read_experiment
from jaxpp._cli.study import call_study, refuse_absurd
from jaxpp._io.text_files import read_equations

CLEAN = """format = 1
kind = "sweep"

[model]
preset = "wu-yuan/fig3"
D = 0.25
sigma2_sq = 0.04
jump_rate = 2.0

[grid]
sigma1 = [0.0, 0.5, 1.0]
gamma1 = { from = -0.5, to = 1.0, count = 4 }

[run]
u0 = [1.0, 2.0, 1.0]
t1 = 100.0
dt = 0.125
paths = 64
"""
EXAMPLES = sorted((ROOT / "experiments").glob("*.toml"))


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_experiment(path)
        refuse_absurd(found)
        axes = {name: values.tolist() for name, values in found.grid.axes.items()}
        return found.kind, found.model.parameters, axes, found.run, found.options

    return read


def test_a_clean_file(read):
    kind, parameters, axes, run, _ = read(CLEAN)
    assert (kind, parameters["D"], parameters["sigma2"], parameters["d1"]) == (
        "sweep",
        0.25,
        0.2,
        0.03,
    )
    assert axes == {"sigma1": [0, 0.5, 1], "gamma1": [-0.5, 0, 0.5, 1]}
    assert run == {"u0": [1, 2, 1], "t1": 100, "dt": 0.125, "paths": 64}
    logs = read(CLEAN.replace("from = -0.5", 'scale = "log", from = 0.001'))[2]["gamma1"]
    assert logs == pytest.approx([0.001, 0.01, 0.1, 1])


HABITS = [
    lambda text: re.sub(r"(\d)\.0\b", r"\1", text),
    lambda text: text.replace("paths = 64", "paths = 64.0"),
    lambda text: text.replace("sigma2_sq", "σ₂²").replace("jump_rate", "λ"),
    lambda text: text.replace("sigma1", "σ1").replace("gamma1", '"γ1"'),
    lambda text: text.replace("[run]", '[run]  # durée, größe: 0,5 "'),
    lambda text: text.replace("-0.5", "−0.5").replace(" = ", "\u00a0=\t"),
    lambda text: text.replace('"sweep"', "“sweep”"),
    lambda text: text.rstrip(),
]


def test_any_mix_of_habits_gives_the_same_experiment(read):
    rng, expected = random.Random(0), read(CLEAN)
    for _ in range(200):
        text = CLEAN
        for habit in HABITS:
            text = habit(text) if rng.random() < 0.5 else text
        text = text.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
        assert read(text.encode(encoding)) == expected, (text, encoding)
    assert read(("# café\n" + CLEAN).encode("cp1252")) == expected


@pytest.mark.slow
def test_damage_gives_a_message_and_never_a_crash(read):
    rng, refused = random.Random(1), 0
    junk = ['"x"', "true", "[]", "[[1]]", "{}", "-1", "0", "nan", "inf", "1e400", "9" * 400]
    junk += ["2020-01-01", '["a", 1]', "{ a = 1 }", "[{}]", "[1, [2]]", "1e-300", '""']
    keys = "gamma sigma regimes impulses correlation response type seed scheme burn_in wrt".split()
    keys += ["extinction_threshold", "compensated", "tolerance", "title", "options", "self"]
    for _ in range(1500):
        lines = rng.choice([CLEAN, *(path.read_text() for path in EXAMPLES)]).splitlines()
        i = rng.randrange(len(lines))
        cut = rng.randrange(len(lines[i]) + 1)
        lines[i] = rng.choice(
            [
                f"{lines[i].partition('=')[0]}= {rng.choice(junk)}",
                f"{lines[i]}\n{rng.choice(keys)} = {rng.choice(junk)}",
                lines[i][:cut] + rng.choice(["", *'"[]{},.=#\\e-σ\0']) + lines[i][cut + 1 :],
                re.sub(r"[\d.]+", rng.choice(junk), lines[i], count=1),
                "",
            ]
        )
        try:
            parameters = read("\n".join(lines))[1]
        except ValueError as error:
            assert "study.toml" in str(error), lines[i]
            refused += 1
        else:
            assert np.isfinite(list(parameters.values())).all()
    assert 500 < refused < 1500


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("paths", "pahts", r"line 18, in \[run\]: Unknown key 'pahts'. Did you mean 'paths'"),
        ("[grid]", "[gird]", "line 10.*Did you mean 'grid'"),
        ("preset", "presett", "line 5.*Did you mean 'preset'"),
        ("sigma1 =", "sigam1 =", "line 11.*Did you mean 'sigma1'"),
        ("D = ", "d = ", "line 6.*Unknown key 'd'. Did you mean 'D'"),
        ("0.25", "0,25", "line 6: 0,25 looks like a decimal comma"),
        ("[0.0, 0.5, 1.0]", "[0, 0,5, 1]", "line 11: 0,5 looks like a decimal comma"),
        ("-0.5", "-0,5", "line 12: 0,5 looks like a decimal comma"),
        ("D = 0.25", "sigma = [0, 0, 0]\nsigma_sq = [0, 0, 0]", "lines 6 and 7.*Both sigma and"),
        ("D = 0.25", "D = -1", "line 6.*D must be >= 0"),
        ("D = 0.25", "D = \"__import__('os')\"", "D must be a real number"),
        ("count = 4", "count = 1e12", "10,000,000"),
        ("paths = 64", "paths = 2e9", r"the limit is 1e\+13"),
        ("format = 1", "format = 2", "Upgrade jaxpp"),
        ("format = 1", "format = 2\nnovelty = 1", "line 1: .*Upgrade jaxpp"),
        ("sigma1 =", "sigma-1 =", "line 11.*Did you mean 'sigma1'"),
        ("dt = 0.125", "dt = true", r"line 17, in \[run\]: dt must be a real number"),
        ("paths = 64", "[options]\nstep_bias = 1", "line 19.*step_bias must be True or False"),
        (", count = 4", "", "line 12.*gamma1 needs the key count"),
        ("[grid]", "[model.seasons]\nperiod = 1\nedge = [0]\n[grid]", "line 12.*mean 'edges'"),
        ("D = 0.25", "fluctuations = 3", "line 6.*fluctuations should be a table, but got 3"),
        ('"sweep"', '"simulate"', "would ignore the grid"),
    ],
)  # fmt: skip
def test_mistakes_are_named_with_their_place(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.replace(old, new))


def test_extensions_can_be_written_in_a_file(read):
    extra = """gamma = { law = "lognormal", mu = -0.1, sd = [0.1, 0.2, 0.3] }
regimes = { params = [{}, { r = 0.2 }], rates = [[0, 1], [2, 0]] }
impulses = [{ period = 5, harvest = [0.2, 0, 0] }]
response = "crowley-martin"
w = 0.5
"""
    parameters = read(CLEAN.replace("D = 0.25\n", extra).replace("gamma1 =", "gamma1_mu ="))[1]
    names = ("gamma2_sd", "r_regime2", "switch2_1", "impulse1_harvest1", "w")
    assert [parameters[name] for name in names] == [0.2, 0.2, 2, 0.2, 0.5]


def test_the_ready_made_and_the_format_1_files_open(read):
    kinds = [read(path.read_bytes())[0] for path in EXAMPLES]
    assert len(kinds) == 7 and set(kinds) == {"simulate", "sweep", "phase_diagram", "long_run"}
    assert read((ROOT / "tests/data/format-1/experiment.toml").read_bytes())[1]["sigma1"] == 0.5


def test_a_title_is_any_text_but_control_characters(read):
    title = "Goë \U0001f9d1\u200d\U0001f52c"
    assert read(f'title = "{title}"\n{CLEAN}') == read(CLEAN)
    with pytest.raises(ValueError, match="line 1: title .* control characters"):
        read(f'title = "\\u001b[2J"\n{CLEAN}')


def test_a_power_is_refused_and_a_greek_word_is_kept(tmp_path):
    path = tmp_path / "hare.toml"
    text = """[model]
        equations = "x' = x(1 - x)"
        species = { λαγός = ["x"] }
        [run]
        u0 = [1]
        t1 = 10³
    """
    path.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match="line 6: 10³ is a power"):
        read_experiment(path)
    path.write_text(text.replace("10³", "1e3"), encoding="utf-8")
    assert list(read_experiment(path).model.species) == ["λαγός"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["x′=x(1−x)", "ẋ=αx−βxy\nẏ=δxy−γy", "# coding: cp1252\nx' = μ x"])
def test_short_equations_in_unicode_are_never_taken_for_a_code_page(tmp_path, text, encoding):
    path = tmp_path / "model.txt"
    path.write_bytes(text.encode(encoding))
    assert read_equations(path) == text


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1252", "µ"), ("cp1253", "μ"), ("cp1251", "жертва"), ("shift_jis", "被食者と捕食者の表")],
)
def test_a_code_page_serves_for_comments_and_is_refused_in_equations(tmp_path, encoding, word):
    path = tmp_path / "model.txt"
    for padding in ("", " "):  # An even number of bytes could also be UTF-16.
        path.write_bytes(f"# {word * 20}{padding}\nx' = r x".encode(encoding))
        assert read_equations(path).endswith("\nx' = r x")
        path.write_bytes(f"# rates{padding}\nx' = {word} x".encode(encoding))
        with pytest.raises(ValueError, match="line 2: .* unknown code page"):
            read_equations(path)


def test_a_binary_file_is_refused_as_such(read):
    with pytest.raises(ValueError, match="not a text file: line 3 holds a NUL"):
        read((ROOT / "tests/data/format-1/sweep.nc").read_bytes())


CENSUS = """format = 1
kind = "simulate"

[model]
equations = "dx = x(1 - x) dt + 0.3 x dB"

[run]
u0 = [0.1]
t1 = 4.0
dt = 0.125
paths = 8

[options]
save_at = [0, 0.3, "1.7", 4]
"""


@pytest.mark.slow
def test_saved_times_are_stored_and_repeated(tmp_path):
    path = tmp_path / "census.toml"
    path.write_text(CENSUS)
    experiment = read_experiment(path)
    pp.save(call_study(experiment), tmp_path / "census.nc")
    stored = pp.load(tmp_path / "census.nc")
    assert stored.time.values.tolist() == [0, 0.3, 1.7, 4]
    assert pp.rerun(stored).equals(stored)
    assert pp.rerun(stored, save_at=[1.7]).us.equals(stored.us.sel(time=[1.7]))
    assert "roughly" in describe_work(experiment)

    path.write_text(CENSUS.replace("4]", "5]"))
    with pytest.raises(ValueError, match=r"(?s)line 14.*after t1=4"):
        call_study(read_experiment(path))


def test_unsorted_saved_times_are_refused_on_reading(read):
    with pytest.raises(ValueError, match=r"(?s)line 14.*must rise"):
        read(CENSUS.replace("0.3, ", "2.3, "))
