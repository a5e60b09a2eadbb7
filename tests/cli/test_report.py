"""From a file of equations to a report, which a real browser then opens."""

import csv
import os
import shutil

import pytest

from jaxpp._cli.main import main

LOGISTIC = r"""% <script>document.title = "broken"</script>
\begin{equation} dx(t) = x(t)\left(r - x(t)\right) dt + \sigma x(t)\,dB(t) \tag{1} \end{equation}
"""


def refused(capsys, *arguments):
    with pytest.raises(SystemExit) as caught:
        main(["analyze", *map(str, arguments)])
    assert caught.value.code == 2
    return capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_of_equations_lists_what_it_lacks_however_it_was_saved(tmp_path, capsys, encoding):
    (path := tmp_path / "model.tex").write_text(LOGISTIC + "% café", encoding, newline="\r\n")
    message = refused(capsys, path)
    assert "model.tex, line 2, column 36" in message and "dict(r=..., sigma=...)" in message


def test_lost_characters_and_earlier_reports_are_noticed(tmp_path, capsys):
    (path := tmp_path / "model.txt").write_text("dx = µ x dt", "cp1252")
    assert "unknown code page" in refused(capsys, path, "--set", "mu=1")
    path.write_text("dx = x(1 - x) dt")
    (tmp_path / "report.html").write_text("mine")
    assert "exists and was kept" in refused(capsys, path, "--out", tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


@pytest.mark.slow
def test_the_report_in_a_browser(tmp_path, capsys):
    from playwright.sync_api import sync_playwright

    name = "<b onclick=x>&amp;.tex" if os.name == "posix" else "model.tex"
    (path := tmp_path / name).write_text(LOGISTIC)
    folder = tmp_path / "out"
    with pytest.raises(SystemExit) as caught:
        main(["analyze", str(path), "--set", "r=1.3", "--set", "σ=0.4", "--out", str(folder)])
    assert not caught.value.code and "dx = x*(r - x) dt + sigma*x dB" in capsys.readouterr().out
    (average,), (slope,) = (
        csv.DictReader((folder / f"{x}.csv").read_text().splitlines())
        for x in ("averages", "slopes")
    )
    assert float(average["average"]) == pytest.approx(1.22, abs=2e-3)
    assert float(slope["slope"]) == pytest.approx(-0.4, abs=0.01)

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "This test needs Chromium on the PATH."
    with sync_playwright() as driver:
        page, asked = driver.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("request", lambda request: asked.append(request.url))
        page.goto((folder / "report.html").as_uri())
        assert [url for url in asked if not url.startswith("data:")] == [page.url]
        assert page.title() == page.inner_text("h1") == f"Analysis of {name}"
        assert page.locator("script, b").count() == 0
        assert page.locator("math").bounding_box()["height"] > 10 and "σ" in page.text_content(
            "math"
        )
        assert "persists" in page.inner_text("body") and "the seed 0" in page.inner_text("body")
        assert page.evaluate("[...document.images].map(x => x.naturalWidth > 100)") == [True] * 3
        links = page.evaluate("[...document.links].map(x => x.getAttribute('href'))")
        assert {*links, "report.html"} == {x.name for x in folder.iterdir()}
        page.set_viewport_size({"width": 400, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
