"""The examples, the package's surface, and a small coverage study."""

import runpy
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT, doubtful_data

import pyestim


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_alpha_pinene(capsys):
    run_example("alpha_pinene.py")
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("S = 19.872", "5.9258e-05", "95% lower", "correlation"))


@doubtful_data
def test_arrhenius_recovers_what_was_simulated():
    fit = run_example("arrhenius.py")["fit"]
    truth = [0.05, 0.015, 55, 70, 1.02, 1.48, 0.87, 1.21]
    assert (abs(fit.theta - truth) < 3 * fit.stderr()).all()
    assert list(fit.sigma) == pytest.approx([0.01, 0.03], rel=0.2)


def test_sir_epidemic(capsys):
    intervals = run_example("sir_epidemic.py")["intervals"]
    truth = np.tile([0.5, 1 / 3], 4)
    assert ((intervals["lower"] < truth) & (truth < intervals["upper"])).all()
    early_r, early_both = capsys.readouterr().out.split("===")[6::2]
    assert "upper at bound" in early_r
    assert "at bound" not in early_both


def test_choosing_the_noise():
    names = run_example("choosing_the_noise.py")
    assert [finding.kind for finding in names["fits"]["Constant"].diagnostics] == ["scatter_varies"]
    assert names["best"] is names["fits"]["Combined"] and names["best"].diagnostics == ()
    estimates, errors = names["best"].noise_parameters.to_numpy().T
    assert (abs(estimates - [0.002, 0.06]) < 2 * errors).all()


def test_the_next_experiment_keeps_its_promise():
    names = runpy.run_path(str(ROOT / "examples" / "next_experiment.py"))
    plan, fit = names["loop"](0, starts=3)
    assert list(fit.stderr()) == pytest.approx(list(plan.stderr["after"]), rel=0.1)
    assert (abs(fit.theta - list(names["TRUTH"].values())) < 3 * fit.stderr()).all()
    assert (plan.stderr["after"] < plan.stderr["before"] / 3)[["E[1]", "E[2]"]].all()


def test_watertap_reverse_osmosis():
    pytest.importorskip("watertap")
    names = runpy.run_path(str(ROOT / "examples" / "watertap_reverse_osmosis.py"))
    fit = names["main"]()
    assert (abs(fit.theta - list(names["TRUTH"].values())) < 3 * fit.stderr()).all()


def test_importing_is_light_and_silent():
    code = "import sys, pyestim; print([m for m in ('idaes', 'matplotlib') if m in sys.modules])"
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (finished.stdout, finished.stderr) == ("[]\n", "")


def test_every_export_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in pyestim.__all__ if name not in manual] == []


def test_profile_intervals_hold_the_truth_as_often_as_they_claim(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    holds_truth = runpy.run_path(str(ROOT / "benchmarks" / "interval_coverage.py"))["holds_truth"]
    hits = [holds_truth("Puromycin", seed, ("profile",)) for seed in range(200)]
    # Within 2.6 binomial standard deviations of 95%, for each parameter.
    assert np.mean(hits, axis=0).ravel() == pytest.approx([0.95, 0.95], abs=0.04)
