"""Sweeps in other processes and on a cluster, the progress bar, and Ctrl-C."""

import io
import os
import sys

import joblib
import pandas as pd
import pytest
from cases import Series, oxygen, series_data

import pyestim
from pyestim.analysis import resampling, runner


def sweeps(n_jobs):
    # The workers cannot import `cases`, just as they cannot import a notebook.
    runs = [Series(series_data(i, a0=1 + i), local=True) for i in range(4)]
    fit = pyestim.fit(runs)
    bounds = {"a": (1, 50), "k": (0.1, 3)}
    return [
        fit.bootstrap(12, seed=1, n_jobs=n_jobs).theta,
        fit.bootstrap(12, "experiment", 1, n_jobs=n_jobs).theta[["k1", "k2"]],
        fit.leave_out(2, n_jobs=n_jobs).prediction_error,
        fit.intervals("profile", n_jobs=n_jobs),
        fit.intervals("geometric", names="k1", n_jobs=n_jobs),
        fit.objective_at(pd.DataFrame({"k1": [0.4, 0.5, 0.6, 0.7, 0.8]}), n_jobs=n_jobs),
        fit.confidence_region("k1", "k2", points=8, n_jobs=n_jobs),
        pyestim.multistart([oxygen()], 4, seed=0, n_jobs=n_jobs, bounds=bounds).starts,
    ]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("pyestim.analysis.refits._LARGEST_BATCH", 4)


def assert_identical(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert len(one) and one.notna().all(axis=None)  # Two failures would be equal too.
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_results_do_not_depend_on_n_jobs(small_batches):
    assert_identical(sweeps(2), sweeps(1))


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as workers,
        distributed.Client(workers) as client,
        joblib.parallel_config(backend="dask"),
    ):
        yield client


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_dies(
    cluster, small_batches, monkeypatch
):
    on_cluster = sweeps(-1)
    assert_identical(on_cluster, sweeps(1))
    assert not any(cluster.run(lambda: "cases" in sys.modules).values())

    fit = pyestim.fit([Series(series_data())])
    expected, pids = fit.bootstrap(400, seed=2).theta, list(cluster.run(os.getpid).values())
    finished = []

    def kill_midway(count):
        finished.append(count)
        if len(finished) == 10:
            os.kill(pids[0], 9)

    monkeypatch.setattr(
        runner, "_progress_bar", lambda *_: runner.contextlib.nullcontext(kill_midway)
    )
    assert_identical([fit.bootstrap(400, seed=2, n_jobs=-1).theta], [expected])
    assert pids[0] not in cluster.run(os.getpid, on_error="ignore").values()


def test_ctrl_c_hands_back_the_finished_refits(small_batches, monkeypatch):
    fit = pyestim.fit([oxygen()])
    whole, work = fit.bootstrap(20, seed=0), resampling._bootstrap_job

    def interrupted(shared, samples):
        if samples.start == 12:
            raise KeyboardInterrupt
        return work(shared, samples)

    monkeypatch.setattr(resampling, "_bootstrap_job", interrupted)
    with pytest.warns(pyestim.PyestimWarning, match="12 of 20"):
        part = fit.bootstrap(20, seed=0)
    assert part.theta.equals(whole.theta[:12])
    assert part.failures == {"interrupted": 8}


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, None, True), (True, False, False), (False, True, True)],
)
def test_the_progress_bar(terminal, progress, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(runner, "_PATIENCE", 0)
    pyestim.fit([oxygen()]).bootstrap(5, seed=0, progress=progress)
    assert ("bootstrap" in stream.getvalue()) == shown
