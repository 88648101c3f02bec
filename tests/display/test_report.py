import base64
import html
import json
import os
import re
import shutil
import subprocess

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, doubtful_data, line, oxygen, puromycin

import pyestim

NAME = "<b>$k_$." + "a_long_name_" * 5
TITLE = "<script>alert(1)</script> & co"


def report(fit, folder, **arguments):
    fit.report(folder / "fit.html", **arguments)
    return (folder / "fit.html").read_text(encoding="utf-8")


def answers(page):
    return re.findall("<strong>(.*?)</strong>", page)


def section(page, heading):
    return re.search(f"<h2>{heading}</h2>(.*?)</section>", page, re.DOTALL)[1]


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    """The path of a report with everything in it, and with hostile names."""
    data = puromycin()
    curve = Curve(
        lambda m, c: m.Vm * c / (m.component(NAME) + c),
        {"Vm": 200, NAME: 0.1},
        data.x,
        data.y,
        name="<i>run",
    )
    path = tmp_path_factory.mktemp("report") / "fit.html"
    pyestim.fit([curve]).report(path, title=TITLE, profile=True, bootstrap=50, seed=0)
    return path


def test_the_verdict_leads_and_the_numbers_follow(full):
    page = full.read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "Verdict",
        "Estimates and intervals",
        "Correlations",
        "Goodness of fit",
        "Identifiability",
        "Plots",
        "Profile likelihood",
        "Bootstrap",
        "Settings and versions",
    ]
    assert answers(page) == ["Yes", "Yes", "Yes"]
    assert ">212.68<" in section(page, "Estimates and intervals")
    assert ">0.447<" in section(page, "Goodness of fit")
    assert ">229.29<" in section(page, "Profile likelihood")
    assert "50 refits" in section(page, "Bootstrap")
    assert f"pyestim {pyestim.__version__}" in section(page, "Settings and versions")


def test_it_is_self_contained_and_names_stay_text(full):
    page = full.read_text(encoding="utf-8")
    sources = re.findall('(?:src|href)="([^"]*)"', page)
    assert all(source.startswith("data:") for source in sources)
    pictures = [base64.b64decode(s.split(",")[1]) for s in sources if "image/png" in s]
    assert len(pictures) == 7 and all(picture.startswith(b"\x89PNG") for picture in pictures)
    assert not re.search(r"<script|<b>|<i>|url\(|@import|https?:", page)
    assert all(html.escape(text) in page for text in (TITLE, NAME, "<i>run"))


def test_it_leaves_no_trace_and_ignores_the_theme(tmp_path):
    fit, figures = pyestim.fit([oxygen()]), plt.get_fignums()
    plain = report(fit, tmp_path)
    with plt.style.context("dark_background"):
        assert report(fit, tmp_path) == plain
        assert matplotlib.rcParams["figure.facecolor"] == "black"
    assert plt.get_fignums() == figures and os.listdir(tmp_path) == ["fit.html"]
    assert answers(plain) == ["Yes", "In doubt", "Yes"]
    assert "linear approximation" in section(plain, "Verdict")


def robust(m):
    return sum(pyo.sqrt(1 + (y - value) ** 2) for y, value in m.experiment_outputs.items())


X = np.arange(24.0)
KINDS = {
    "poor fit": (oxygen(0.3), {}, ["Yes", "No", "No"], "Poor fit"),
    "pattern": (
        Curve(line, {"a": 1, "b": 1}, X, X + np.sin(X / 2)),
        {},
        ["Yes", "No", "In doubt"],
        "follow a pattern",
    ),
    "at bound": (
        puromycin(),
        {"bounds": {"Vm": (0, 205)}},
        ["Yes", "In doubt", "Yes"],
        "Vm is at its upper bound",
    ),
    "not identifiable": (
        Curve(lambda m, t: m.a * m.b * t**0.5, {"a": 1, "b": 1}, DAYS, DEMAND),
        {},
        ["Yes", "No", "Yes"],
        "not identifiable",
    ),
    "no parameters": (
        oxygen(),
        {"fixed": {"a": 19, "k": 0.5}},
        ["Yes", "Not applicable", "Yes"],
        "no parameters",
    ),
    "no freedom": (
        Curve(line, {"a": 1, "b": 1}, [1, 2], [3, 5]),
        {},
        ["Yes", "No", "Not tested"],
        "no degrees of freedom",
    ),
    "custom": (oxygen(), {"objective": robust}, ["Yes", "No", "Not tested"], "no standard errors"),
}


@pytest.mark.parametrize("kind", KINDS)
@doubtful_data
def test_the_verdict_of_each_kind_of_fit(kind, tmp_path):
    experiment, arguments, expected, reason = KINDS[kind]
    page = report(pyestim.fit([experiment], **arguments), tmp_path)
    assert answers(page) == expected
    assert reason in section(page, "Verdict")
    assert section(page, "Plots").count("<img") == 4


def test_a_profile_that_finds_a_better_optimum_overturns_the_verdict(tmp_path):
    x = np.linspace(0, 6, 15)
    y = np.sin(2 * x) + np.random.default_rng(0).normal(0, 0.3, 15)
    wave = Curve(lambda m, x: m.a * pyo.sin(m.w * x), {"a": 1, "w": 3.3}, x, y)
    fit = pyestim.fit([wave], bounds={"w": (0.1, 7)})
    with pytest.warns(pyestim.PyestimWarning, match="better optimum"):
        profile = fit.profile("w")
    page = report(fit, tmp_path, profile=profile)
    assert answers(page)[:2] == ["No", "No"]
    assert "Fit again with start=" in section(page, "Profile likelihood")


def test_a_loaded_fit_reports_its_prior_and_noise(tmp_path):
    prior = pyestim.Prior({"k": 0.8}, [[0.25]])
    pyestim.fit([oxygen()], prior=prior, noise=pyestim.noise.PerOutput()).save(tmp_path / "f.json")
    page = report(pyestim.load(tmp_path / "f.json"), tmp_path)
    assert section(page, "Plots").count("<img") == 4
    settings = re.sub("<[^>]*>", " ", section(page, "Settings and versions"))
    assert "PerOutput()" in settings and re.search(r"k +0.5 +-inf +inf +0.8 +0.5", settings)


def test_tables_are_complete(tmp_path):
    rows = np.random.default_rng(0).normal(size=(64, 2))
    fit = pyestim.fit([Curve(lambda m, x: m.a, {"a": 1}, [0], [list(y)], local="a") for y in rows])
    page = report(fit, tmp_path)
    for heading in (
        "Estimates and intervals",
        "Correlations",
        "Identifiability",
        "Settings and versions",
    ):
        assert all(f">{name}<" in section(page, heading) for name in fit.theta.index)
    assert "more parameter" not in page


def test_many_experiments_are_split_over_figures(tmp_path):
    rows = np.random.default_rng(0).normal(size=(25, 2))
    fit = pyestim.fit([Curve(line, {"a": 1, "b": 1}, [0, 1], y) for y in rows])
    assert report(fit, tmp_path).count("<figcaption>The measurements and the fitted model") == 2


def test_a_failure_keeps_the_old_file(tmp_path):
    fit, path = pyestim.fit([oxygen()]), tmp_path / "fit.html"
    path.write_text("old")
    with pytest.raises(pyestim.ArgumentError, match="another fit"):
        fit.report(path, profile=pyestim.fit([puromycin()]).profile())
    with pytest.raises(pyestim.ArgumentError, match="path of a file"):
        fit.report(None)
    with pytest.raises(pyestim.ArgumentError, match="folder that exists"):
        fit.report(tmp_path / "missing" / "fit.html")
    assert path.read_text() == "old"


# Frames, because a headless window cannot be as narrow as a phone.
PROBE = """<!DOCTYPE html><meta charset="utf-8">
<iframe width="1200" srcdoc="PAGE"></iframe><iframe width="360" srcdoc="PAGE"></iframe><pre></pre>
<script>onload = () => { document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument).map(page => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: [...page.images].filter(image => image.naturalWidth > 0).length,
    title: page.querySelector("h1").textContent,
  }))) }</script>"""


def test_chromium_shows_it_wide_and_narrow_and_prints_it(full, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"there is no browser on PATH to render the report; install one of {names}")

    def run(name, *arguments):
        flags = (
            "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync "
            "--disable-background-networking --disable-component-update"
        )
        command = [browser, *flags.split(), f"--user-data-dir={tmp_path / name}", *arguments]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()

    probe = tmp_path / "probe.html"
    probe.write_text(PROBE.replace("PAGE", html.escape(full.read_text("utf-8"))), "utf-8")
    found = re.search(r"<pre>(\[.*?)</pre>", run("screen", "--dump-dom", probe.as_uri()))[1]
    assert json.loads(html.unescape(found)) == [{"overflow": 0, "pictures": 7, "title": TITLE}] * 2

    run("print", f"--print-to-pdf={tmp_path / 'fit.pdf'}", full.as_uri())
    printed = (tmp_path / "fit.pdf").read_bytes()
    assert 3 <= len(re.findall(rb"/Type /Page\b", printed)) <= 9
    assert printed.count(b"/Subtype /Image") >= 7
