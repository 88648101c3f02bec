"""Sweeps in other processes and on a cluster, the progress bar, and Ctrl-C."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import joblib
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import ROOT, Series, oxygen, series_data
from design_cases import Batch

import pyestim
from pyestim.intervals import profile, resampling
from pyestim.support import runner
from pyestim.support.interrupts import watching_signals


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


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell starts its background jobs with Ctrl-C ignored, and Python keeps it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("pyestim.estimation.refits._LARGEST_BATCH", 4)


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
        runner, "progress_bar", lambda *_: runner.contextlib.nullcontext(kill_midway)
    )
    assert_identical([fit.bootstrap(400, seed=2, n_jobs=-1).theta], [expected])
    assert pids[0] not in cluster.run(os.getpid, on_error="ignore").values()


def test_a_posterior_is_the_same_on_a_dask_cluster(cluster):
    fit = pyestim.fit(oxygen(sigma=2.0), bounds={"k": (0.1, 2)})
    assert_identical([fit.sample(2000, seed=0, n_jobs=-1).theta], [fit.sample(2000, seed=0).theta])
    assert any(cluster.run(lambda: "emcee" in sys.modules).values())


def test_a_design_is_the_same_on_a_dask_cluster(cluster):
    there, here = (
        pyestim.design(Batch([1, 3, 8]), mesh="refine", seed=0, starts=3, n_jobs=n_jobs)
        for n_jobs in (-1, 1)
    )
    assert_identical([there.inputs, there.covariance], [here.inputs, here.covariance])
    assert there.inputs.loc[0, "charge"] == pytest.approx(2)  # B is proportional to the charge.
    assert any(cluster.run(lambda: "pyestim.designs.search" in sys.modules).values())
    assert not any(cluster.run(lambda: "design_cases" in sys.modules).values())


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


def die_at_five(marker, items):
    """Once if there is a marker to leave, and else every time."""
    if 5 in items and not (marker and os.path.exists(marker)):
        if marker:
            Path(marker).touch()
        else:
            time.sleep(0.5)  # so that the other worker finishes its job
        os._exit(1)
    return [item**2 for item in items]


def squares(marker):
    # By value, since the workers cannot import this module.
    work = types.FunctionType(die_at_five.__code__, {"os": os, "Path": Path, "time": time})
    return runner.run_in_batches(work, marker, range(12), 1, runner.Execution(2, False), "squares")


def test_the_share_of_a_dead_worker_is_redone(tmp_path):
    assert squares(str(tmp_path / "died")) == [item**2 for item in range(12)]
    assert (tmp_path / "died").exists()


def test_a_job_that_always_kills_its_worker_loses_no_other():
    with pytest.warns(pyestim.PyestimWarning, match="keep dying.*11 of 12"):
        assert squares(None) == [None if item == 5 else item**2 for item in range(12)]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the state of a process from /proc")
def test_workers_and_their_folder_end_with_a_killed_parent(tmp_path):
    script = """if True:
        import os, time
        from pyestim.support import runner
        def work(shared, items):
            os.write(1, b"%d\\n" % os.getpid())
            time.sleep(100)
        runner.run_in_batches(work, 0, range(2), 1, runner.Execution(2, False), "sleep")
    """
    env = os.environ | {"TMPDIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, env=env
    ) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        assert list(tmp_path.glob("pyestim-*"))
        parent.kill()

    def is_running(pid):
        with contextlib.suppress(OSError):
            return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"

    deadline = time.monotonic() + 60
    while any(map(is_running, workers)) or list(tmp_path.glob("pyestim-*")):
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_ctrl_c_inside_ipopt_arrives_and_leaves_the_output_alone():
    calls, stdout = [], sys.stdout

    def square(x):
        calls.append(x)
        if len(calls) == 12:
            signal.raise_signal(signal.SIGINT)
        return x * x

    m = pyo.ConcreteModel()
    m.f, m.x = pyo.ExternalFunction(square), pyo.Var(initialize=300)
    m.two = pyo.Constraint(expr=m.f(m.x) == 2)
    with pytest.raises(KeyboardInterrupt):
        pyo.SolverFactory("pyestim.ipopt").solve(m)
    assert sys.stdout is stdout and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_swallowed_ctrl_c_is_raised_again():
    with pytest.raises(KeyboardInterrupt), watching_signals(hold=False):  # noqa: SIM117
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_an_interrupted_profile_keeps_the_finished_parameters(monkeypatch):
    fit, trace = pyestim.fit([oxygen()]), profile.trace

    def interrupted(estimate, sides):
        trace(estimate, [side for side in sides if side.parameter == 0])
        if any(side.parameter == 1 for side in sides):
            raise KeyboardInterrupt

    monkeypatch.setattr(profile, "trace", interrupted)
    with pytest.warns(pyestim.PyestimWarning, match="1 of 2"):
        table = fit.intervals("profile")
    assert table.loc["a", "upper"] == pytest.approx(38.45620, rel=1e-4)
    assert "interrupted" in table.loc["k", "status"]
