"""Saving and loading fits."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import DAYS, DEMAND, Curve, Series, line, oxygen, saturation, series_data
from pytest import approx

import pyestim
from pyestim import ArgumentError, DataError, Prior, noise

VERSION_1 = Path(__file__).parents[1] / "data" / "fit_version_1.json"
X = np.arange(6.0)
AWKWARD = Curve(
    lambda m, x: m.a * m.b * x + m.c + m.d * x**2 + m.e,
    dict.fromkeys("abcde", 1),
    X,
    np.sqrt(X),
    name="<ß>",
)
CASES = {
    "plain": ([oxygen()], {}),
    "awkward": ([AWKWARD], {"bounds": {"d": (0, None)}, "fixed": {"e": 0}}),
    "correlated": ([oxygen()], {"noise": noise.Correlated([4 * np.eye(6) + 1], relative=True)}),
    "power and prior": ([oxygen()], {"noise": noise.Power(1), "prior": Prior({"k": 0.6}, 0.01)}),
    "linearised": ([oxygen(2)], {"linearize": True, "start": {"k": 0.6}}),
    "local": (
        [Series(series_data(i), local=True) for i in range(2)],
        {"noise": noise.PerOutput(), "log_scale": ["k1"]},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_is_the_same(case, tmp_path):
    experiments, arguments = CASES[case]
    fit, path = pyestim.fit(experiments, **arguments), tmp_path / "fit.json"
    fit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = pyestim.load(path)
    assert (str(loaded), loaded.diagnostics) == (str(fit), fit.diagnostics)
    assert str(loaded.goodness_of_fit()) == str(fit.goodness_of_fit())
    for table in (
        *(
            lambda f, m=m: f.covariance(m)
            for m in ("gauss_newton", "reduced_hessian", "finite_difference", "sandwich")
        ),
        lambda f: f.residuals,
        lambda f: f.jacobian,
        lambda f: f.intervals(level=0.9),
        lambda f: f.identifiability().ranking,
    ):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()

    with pytest.raises(ArgumentError, match=r"load\(path, experiments\)"):
        loaded.bootstrap(5)
    live = pyestim.load(path, experiments)
    pd.testing.assert_frame_equal(*(f.bootstrap(5, seed=0).intervals() for f in (live, fit)))


def test_the_version_1_file_opens_and_serves_as_a_prior():
    loaded = pyestim.load(VERSION_1)
    assert (*loaded.theta, *loaded.stderr()) == approx(
        (19.1425753, 0.5310914, 2.4959173, 0.2030821)
    )
    assert list(loaded.stderr("reduced_hessian")) == approx([2.511134, 0.2047826])
    later = pyestim.fit([oxygen(loaded.sigma)], prior=loaded)
    assert list(later.stderr()) == approx(list(loaded.stderr() / np.sqrt(2)))
    profile = pyestim.load(VERSION_1, [oxygen()]).intervals("profile")
    assert profile["upper"]["k"] == approx(1.808170)


@pytest.mark.parametrize(
    ("experiments", "pattern"),
    [
        ([oxygen(), oxygen()], "its experiments are"),
        ([Curve(line, {"a": 1, "b": 1}, DAYS, DEMAND)], "its parameters are"),
        ([Curve(saturation, {"a": 15, "k": 0.5}, DAYS, DEMAND + (DAYS == 3))], r"19 for y\[2\]"),
        ([Curve(saturation, {"a": 15, "k": 0.5}, DAYS * 60, DEMAND)], "do not match"),
        ([Curve(saturation, {"a": 15, "k": 0.5}, DAYS + 0.01, DEMAND)], "models predict"),
    ],
)
def test_other_experiments_are_refused(experiments, pattern):
    with pytest.raises(DataError, match=pattern):
        pyestim.load(VERSION_1, experiments)


def test_a_custom_objective_must_be_given_again(tmp_path):
    def quartic(m):
        return sum((y - value) ** 4 for y, value in m.experiment_outputs.items())

    fit = pyestim.fit([oxygen()], objective=quartic)
    fit.save(tmp_path / "fit.json")
    assert str(pyestim.load(tmp_path / "fit.json", [oxygen()], objective=quartic)) == str(fit)
    with pytest.raises(ArgumentError, match="objective="):
        pyestim.load(tmp_path / "fit.json", [oxygen()])


@pytest.mark.parametrize(
    ("damage", "pattern"),
    [
        (lambda text: text[:500], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[]", "not a saved pyestim fit"),
        (lambda text: text.replace("19.14", "91.14"), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 6'), "newer.*Upgrade"),
    ],
)
def test_a_damaged_or_newer_file(damage, pattern, tmp_path):
    (tmp_path / "fit.json").write_text(damage(VERSION_1.read_text()))
    with pytest.raises(DataError, match=pattern):
        pyestim.load(tmp_path / "fit.json")


def test_reformatting_does_no_harm(tmp_path):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent=4, sort_keys=True)
    (tmp_path / "fit.json").write_text(text, encoding="utf-16", newline="\r\n")
    assert str(pyestim.load(tmp_path / "fit.json")) == str(pyestim.load(VERSION_1))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(ArgumentError, match="No space left"):
        pyestim.load(VERSION_1).save(tmp_path / "fit.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_fit_can_be_pickled_although_its_models_hold_lambdas():
    fit = pyestim.fit([oxygen()])
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.predict().equals(fit.predict())


def test_the_sample_of_format_version_3_opens():
    fit = pyestim.load(VERSION_1.with_name("fit_version_3.json"))
    assert fit.margin_of_error()["a"] == pytest.approx(0.196, rel=0.005)  # that of its prior
    assert fit.stderr("sandwich").notna().all()
    assert fit.noise_parameters["estimate"].to_numpy() == approx(np.ravel(fit.sigma))


def test_the_sample_of_format_version_4_opens():
    """Simulated lines with a random slope, `Robust` noise and one limit."""
    fit = pyestim.load(VERSION_1.with_name("fit_version_4.json"))
    assert list(fit.noise_parameters.index) == ["sigma", "between[a]"]
    assert list(fit.run_parameters["a"]) == approx([1, 1.4, 0.7, 1.2], abs=0.1)
    assert list(fit.residuals["censored"]).count("below") == 1 and "Robust" in str(fit)
    assert fit.residuals["weight"].idxmin() == 9


def test_an_older_file_gets_its_leverages(tmp_path):
    old = pyestim.load(VERSION_1.with_name("fit_version_2.json"))
    jacobian = old.jacobian.to_numpy()
    expected = np.diag(jacobian @ np.linalg.pinv(jacobian))
    assert list(old.residuals["leverage"]) == pytest.approx(expected)
    old.save(tmp_path / "new.json")
    assert str(pyestim.load(tmp_path / "new.json")) == str(old)


def test_a_protected_file_is_not_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "final.json").write_text("precious")
    path.chmod(0o444)
    if os.access(path, os.W_OK):  # The superuser may write to anything.

        def refuse(name, *_):
            raise PermissionError(13, "Permission denied", name)

        monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(ArgumentError, match=r"final\.json.*write-protected"):
        pyestim.fit([oxygen()]).save(path)
    assert path.read_text() == "precious" and os.listdir(tmp_path) == ["final.json"]


def test_load_has_a_size_limit():
    with pytest.raises(DataError, match=r"too large.*max_bytes="):
        pyestim.load(VERSION_1, max_bytes=VERSION_1.stat().st_size - 1)
    assert len(pyestim.load(VERSION_1, max_bytes=VERSION_1.stat().st_size).theta)


@pytest.mark.parametrize("path", [None, 3, ["fit.json"], "a\0b"])
def test_a_path_of_the_wrong_type(path):
    fit = pyestim.fit([oxygen()])
    for call in (pyestim.load, fit.save, fit.report):
        with pytest.raises(ArgumentError, match="path of a file"):
            call(path)
