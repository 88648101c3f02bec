"""Time limits, progress, and the budgets of what is added to a fit. The data are simulated."""

from types import SimpleNamespace

import pytest
from kinetics import BATCH, assert_right, batch, distance, kinds

import pyestim
from pyestim import parmest
from pyestim.support import budget


def time_runs_out(monkeypatch, stage):
    """With a clock that stands still until that stage, so that no test depends on the machine."""
    clock = SimpleNamespace(monotonic=lambda: 1e6 if stage in budget.meter.stage else 0.0)
    monkeypatch.setattr(budget, "time", clock)


def test_a_fit_that_runs_out_of_time_can_go_on_from_its_best_point(monkeypatch):
    time_runs_out(monkeypatch, "refining")
    with pytest.raises(pyestim.FitError, match=r"time limit of 5 s.*refining") as stopped:
        pyestim.fit(batch(), time_limit=5)
    assert distance(stopped.value.theta, BATCH) < distance([1.0, 0.2], BATCH) / 10
    assert_right(pyestim.fit(batch(), start=stopped.value.theta, time_limit=1e9), BATCH)


def test_a_limit_that_ends_only_the_check_of_the_mesh_keeps_the_fit(monkeypatch):
    time_runs_out(monkeypatch, "checking the mesh")
    with pytest.warns(pyestim.PyestimWarning, match="check of the mesh ran out of time"):
        fit = pyestim.fit(batch("LAGRANGE-RADAU"), time_limit=5)
    assert kinds(fit) == {"mesh_unchecked"}
    assert distance(fit.theta, BATCH) < 0.1


@pytest.mark.parametrize("limit", [0, -1, "60", True, float("nan")])
def test_a_time_limit_is_a_positive_number(limit):
    with pytest.raises(pyestim.ArgumentError, match="number of seconds"):
        pyestim.fit(batch(), time_limit=limit)


def test_a_check_that_outgrows_its_budget_says_so(monkeypatch):
    monkeypatch.setattr(budget, "_AT_LEAST", 0)
    monkeypatch.setattr(budget, "_TIMES_THE_FIT", 0.01)
    with pytest.warns(pyestim.PyestimWarning, match=r"ran out of time.*mesh_error"):
        fit = pyestim.fit(batch("LAGRANGE-RADAU"))
    assert kinds(fit) == {"mesh_unchecked"}
    assert fit.mesh_error()["shift"].abs().max() < 0.1


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_shows_the_stage_on_request(progress, capsys):
    pyestim.fit(batch(), progress=progress)
    shown = capsys.readouterr().err
    assert "reading the models" in shown if progress else not shown


def test_parmest_takes_a_choice_of_mesh():
    def estimator(scheme, mesh):
        return parmest.Estimator([batch(scheme)], obj_function="SSE", mesh=mesh)

    assert distance(estimator("BACKWARD", "given").theta_est()[1], BATCH) > 1
    for scheme in ("BACKWARD", None):
        refined = estimator(scheme, "refine")
        assert distance(refined.theta_est()[1], BATCH) < 0.1
        assert_right(refined.fit, BATCH)
    with pytest.raises(pyestim.ArgumentError, match="mesh"):
        estimator(None, "finer")
