import html
import math
import re

import numpy as np
import pytest
from cases import DAYS, DEMAND, Curve, alpha_pinene, doubtful_data, oxygen, puromycin, saturation

import pyestim
from pyestim.text.content import Table, as_text
from pyestim.text.numbers import to_precision

HOSTILE = "<b>$k_1$&"


def words(text):
    return [word for word in text.split() if word != "!" and not re.fullmatch("--+", word)]


def html_words(markup):
    return words(html.unescape(re.sub("<[^>]*>", " ", markup)))


@pytest.fixture(scope="module")
def results():
    def formula(m, t):
        return m.component(HOSTILE) * t / (m.k + t)

    experiments = [
        Curve(formula, {HOSTILE: 20, "k": 2}, DAYS, DEMAND + shift, name=f"<i>{shift}")
        for shift in (0, 1, 2)
    ]
    fit = pyestim.fit(experiments)
    return {
        "fit": fit,
        "profile": fit.profile(),
        "bootstrap": fit.bootstrap(50, seed=0),
        "leave_out": fit.leave_out(),
        "likelihood_ratio": fit.likelihood_ratio({HOSTILE: 25}),
        "identifiability": fit.identifiability(),
        "goodness": fit.goodness_of_fit(),
        "multistart": pyestim.multistart(
            experiments, 3, seed=0, bounds={HOSTILE: (1, 50), "k": (0.1, 9)}
        ),
    }


@doubtful_data
def test_text_and_html_say_the_same(results):
    for result in results.values():
        assert html_words(result._repr_html_()) == words(repr(result))
        assert str(result) == repr(result)


@doubtful_data
def test_names_stay_text(results):
    for kind, result in results.items():
        markup = result._repr_html_()
        assert not re.search("<[bi]>", markup)
        assert "mathjax_ignore" in markup
        assert (html.escape(HOSTILE) in markup) == (kind != "goodness")
    assert "&lt;i&gt;2" in results["leave_out"]._repr_html_()


@doubtful_data
def test_no_python_values_leak_into_the_text(results):
    for result in results.values():
        assert not re.search(r"\b(nan|None|True|False)\b|np\.", repr(result))
        assert max(map(len, repr(result).splitlines())) <= 88


def test_the_alpha_pinene_summary():
    text = str(pyestim.fit([alpha_pinene()]))
    assert text.startswith("Fit of 5 parameters to 40 measurements from 1 experiment\n")
    assert "S = 19.872, dof = 35" in text
    assert re.search(r"k\[1\] +5.9258e-05 +0.0507e-05 +5.8229e-05 +6.0288e-05\n", text)
    assert text.isascii()


def test_the_goodness_table():
    text = str(pyestim.fit([puromycin()]).goodness_of_fit())
    assert re.search(r"lack of fit \(F\) +1.071 +4, 6 +0.447\n", text)


def test_fixed_and_bound_parameters_have_no_interval():
    fit = pyestim.fit([oxygen()], fixed={"a": 19}, bounds={"k": (0.6, 1)}, start={"k": 0.7})
    assert re.search(r"a +19 +- +- +- +fixed\nk +0.6 +- +- +- +at bound\n", str(fit))
    assert "! k is at its lower bound" in str(fit)


def test_a_sigma_that_cannot_be_estimated_is_said_so():
    fit = pyestim.fit([Curve(saturation, {"a": 15, "k": 0.5}, DAYS[:2], DEMAND[:2])])
    assert "Constant, sigma cannot be estimated" in str(fit)


def test_a_long_table_is_cut_and_says_so():
    experiments = [
        Curve(lambda m, x: m.a * x + m.b, {"a": 1, "b": 0}, [1, 2, 3], y, local="b")
        for y in np.random.default_rng(0).normal(size=(64, 3))
    ]
    fit = pyestim.fit(experiments)
    for shown in (str(fit), fit._repr_html_()):
        assert "... and 5 more parameters." in shown
        assert "strongest 8 of 2080 pairs" in shown


def test_columns_line_up_whatever_the_names():
    table = Table(["name", "x"], [["反应", "1"], ["a\nb", "22"], ["e\u0301", "3"]], "<>")
    assert as_text([table]).splitlines()[2:] == ["反应   1", "a b   22", "e\u0301      3"]


@pytest.mark.parametrize(
    ("values", "uncertainty", "expected"),
    [
        ([212.68374, 6.9471552], 6.9471552, ["212.68", "6.95"]),
        ([5.925849e-5, 5.07117e-7], 5.07117e-7, ["5.9258e-05", "0.0507e-05"]),
        ([-1e-15, 0.5], 0.5, ["0.000", "0.500"]),
        ([1.5, math.inf, math.nan], math.inf, ["1.5", "inf", "-"]),
    ],
)
def test_digits_follow_the_uncertainty(values, uncertainty, expected):
    assert to_precision(values, uncertainty) == expected
