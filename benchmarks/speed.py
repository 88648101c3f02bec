"""pyestim beside its peers. Needs PYESTIM_DATA, and an `ipopt` executable on PATH for parmest.

    python benchmarks/speed.py [word ...]     # only the rows whose key has one of the words

Each side runs in a new process on one core. The clock starts after the imports, so it counts
building the models and every first-call cost. pyestim's time per refit is given with its first fit
and without; the peers' has none. The script fails if the two sides' answers disagree.
"""

from __future__ import annotations

import json
import os
import shutil
import statistics
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import peers
from common import (
    Discretised,
    example,
    in_new_process,
    machine,
    print_table,
    reactor,
    semibatch,
    timed,
)
from pyomo.contrib.parmest import parmest

import pyestim
from pyestim.intervals.resampling import refit_batch
from pyestim.optimize.linearization import Linearization
from pyestim.support.runner import Execution

PEER_REFITS = {"reactor": 50, "semibatch": 8}  # The peers are too slow to do them all.
REFITS = {"reactor": 1000, "semibatch": 100}


def experiments_of(model: str) -> list[Any]:
    if model == "flash":
        flash = example("idaes_flash")
        if not shutil.which("ipopt"):
            pyestim.register_ipopt()
        return flash["experiments"](flash["simulated_data"]())
    if model == "pinene":
        pinene = example("alpha_pinene")
        return [Discretised(pinene["AlphaPinene"](pinene["DATA"]), 12)]
    return reactor() if model == "reactor" else semibatch()


def correlations(covariance: Any) -> list[float]:
    """parmest scales σ² differently, so covariances are compared through these."""
    matrix = np.asarray(covariance)
    spread = np.sqrt(np.diag(matrix))
    return list(1 + (matrix / np.outer(spread, spread))[np.triu_indices(len(matrix), 1)] / 2)


def build(model: str) -> dict[str, Any]:
    experiments = experiments_of(model)
    return {"seconds": timed(lambda: [e.get_labeled_model() for e in experiments])[0]}


def own_fit(model: str, mesh: str = "given") -> dict[str, Any]:
    experiments = experiments_of(model)
    seconds, (fit, covariance) = timed(
        lambda: (f := pyestim.fit(experiments, mesh=mesh), f.covariance())
    )
    return {"seconds": seconds, "answer": [*fit.theta, *correlations(covariance)]}


def own_checked_fit(model: str) -> dict[str, Any]:
    return own_fit(model, "check")


def parmest_fit(model: str) -> dict[str, Any]:
    experiments = experiments_of(model)

    def work() -> list[float]:
        estimator = parmest.Estimator(experiments, "SSE_weighted" if model == "flash" else "SSE")
        return [*dict(estimator.theta_est()[1]).values(), *correlations(estimator.cov_est())]

    return dict(zip(["seconds", "answer"], timed(work), strict=True))


def own_bootstrap(model: str, counts: str, theirs: str) -> dict[str, Any]:
    experiments, n = experiments_of(model), REFITS[model]
    first, fit = timed(lambda: pyestim.fit(experiments, mesh="given"))
    seconds, result = timed(lambda: fit.bootstrap(n, "experiment", 0))
    assert len(result.theta) == n
    # Off the clock, the peer's own resamples go through the same solver.
    rows = np.array(json.loads(counts), dtype=float)
    batch = fit._estimate.objective.with_data(counts=rows).batch(len(rows))
    same = refit_batch(fit._fitted, batch, Execution()).each
    ours, peers_theta = (
        np.array([each.theta for each in same]),
        np.reshape(json.loads(theirs), (len(rows), -1)),
    )
    gains = []
    for row, *pair in zip(rows, ours, peers_theta, strict=True):
        objective, start = (
            fit._estimate.objective.with_data(counts=row),
            fit._estimate.solution.point,
        )
        here, there = (Linearization(objective, start).moved_to(theta).value for theta in pair)
        gains.append((there - here) / fit.sigma**2)
    times = {"seconds": (first + seconds) / n, "refit": seconds / n}
    return {**times, "answer": ours.ravel().tolist(), "gains": gains}


def parmest_bootstrap(model: str) -> dict[str, Any]:
    experiments, n = experiments_of(model), PEER_REFITS[model]
    estimator = parmest.Estimator(experiments, "SSE")
    seconds, tables = 0.0, []
    for seed in range(2 * n):
        try:
            took, one = timed(
                partial(estimator.theta_est_bootstrap, 1, seed=seed, return_samples=True)
            )
        except RuntimeError as error:  # A failed refit costs parmest nothing here.
            print(f"parmest failed on resample {seed}: {error}", file=sys.stderr)
            continue
        seconds += took
        tables.append(one)
        if len(tables) == n:
            break
    table, n = pd.concat(tables), len(tables)
    counts = [np.bincount(s, minlength=len(experiments)).tolist() for s in table.pop("samples")]
    return {"seconds": seconds / n, "answer": table.to_numpy().ravel().tolist(), "counts": counts}


def casadi_bootstrap(model: str) -> dict[str, Any]:
    refit = peers.casadi_refitter(experiments_of(model))
    counts = np.random.default_rng(0).multinomial(14, np.full(14, 1 / 14), 20)
    seconds, theta = timed(lambda: np.array([refit(row) for row in counts]))
    return {"seconds": seconds / 20, "answer": theta.ravel().tolist(), "counts": counts.tolist()}


def own_study(model: str) -> dict[str, Any]:
    experiments = experiments_of(model)

    def work() -> dict[str, Any]:
        fit = pyestim.fit(experiments, mesh="given")
        ends = fit.intervals("profile")[["lower", "upper"]].to_numpy().ravel()
        return {
            "answer": [*fit.theta, *ends],
            "scatter": list(fit.bootstrap(500, seed=0).theta.std()),
        }

    seconds, result = timed(work)
    return {"seconds": seconds, **result}


def scipy_study(model: str) -> dict[str, Any]:
    data = experiments_of(model)[0].data
    seconds, result = timed(lambda: peers.scipy_alpha_pinene(data, 500))
    return {"seconds": seconds, **result}


def long_bootstrap(model: str, n_jobs: str, refits: str = "2000") -> dict[str, Any]:
    fit = pyestim.fit(experiments_of(model), mesh="given")
    seconds, result = timed(lambda: fit.bootstrap(int(refits), "experiment", 0, n_jobs=int(n_jobs)))
    return {"seconds": seconds, "answer": result.theta.to_numpy().ravel().tolist()}


FIT = ("parmest", parmest_fit, own_fit)
CHECKED_FIT = ("parmest", parmest_fit, own_checked_fit)
REFIT = ("parmest", parmest_bootstrap, own_bootstrap)
BY_HAND = ("CasADi, warm IPOPT", casadi_bootstrap, own_bootstrap)
STUDY = ("SciPy", scipy_study, own_study)
# model-key: the work, the two sides, and the relative tolerance of the answers
ROWS = {
    "reactor-fit": ("reactor: fit and covariance", FIT, 1e-3),
    "reactor-refit": ("reactor: 1,000 bootstrap refits, per refit", REFIT, 1e-5),
    "semibatch-fit": ("semibatch: fit and covariance", FIT, 1e-3),
    "semibatch-check": ("the same, with the check of the mesh", CHECKED_FIT, 1e-3),
    "semibatch-refit": ("semibatch: 100 bootstrap refits, per refit", REFIT, 1e-3),
    "semibatch-casadi": ("the same refits", BY_HAND, 1e-3),
    "flash-fit": ("IDAES flash, 60 measurements: fit and covariance", FIT, 1e-3),
    "pinene-study": ("α-pinene: fit, 5 profiles, 500 refits", STUDY, 1e-4),
}


@cache
def measure(case: Any, *arguments: object, alone: bool = False) -> dict[str, Any]:
    """The median of three runs, or one run if that takes a minute. `alone` hides any `ipopt`."""
    path = os.environ["PATH"]
    if alone:
        folders = path.split(os.pathsep)
        os.environ["PATH"] = os.pathsep.join(
            f for f in folders if not shutil.which("ipopt", path=f)
        )
    try:
        wall, first = timed(lambda: in_new_process(__file__, case.__name__, *arguments))
        more = [in_new_process(__file__, case.__name__, *arguments) for _ in range(2 * (wall < 60))]
    finally:
        os.environ["PATH"] = path
    times = first.keys() & {"seconds", "refit"}
    return first | {key: statistics.median(run[key] for run in [first, *more]) for key in times}


def rounded(value: float) -> str:
    """To two digits, which is all that repeated runs agree on."""
    return f"{float(f'{value:.2g}'):,g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1e3 * seconds)} ms"


def require_agreement(key: str, ours: dict[str, Any], peer: dict[str, Any], rtol: float) -> None:
    """A refit may differ only where the peer has stopped short of the minimum, at a higher S."""
    gains = ours.get("gains", [0.0])
    answers = (np.reshape(side["answer"], (len(gains), -1)) for side in (ours, peer))
    for gain, ours, theirs in zip(gains, *answers, strict=True):
        if gain > 0 and not np.allclose(ours, theirs, rtol=rtol, atol=0):
            print(f"{key}: the peer's S is {gain:.2g} σ² higher at {theirs}", file=sys.stderr)
        else:
            np.testing.assert_allclose(ours, theirs, rtol=rtol, err_msg=key)


def main(words: list[str]) -> None:
    if not shutil.which("ipopt"):
        sys.exit("parmest needs an `ipopt` executable on PATH.")
    floor = cache(lambda model: measure(build, model, alone=True)["seconds"])
    rows = []
    for key, (work, (name, peer_case, own_case), tolerance) in ROWS.items():
        model = key.split("-")[0]
        if words and not any(word in key for word in words):
            continue
        peer = measure(peer_case, model)
        resamples = [json.dumps(peer[k]) for k in ("counts", "answer")] if "counts" in peer else []
        ours = measure(own_case, model, *resamples, alone=True)
        require_agreement(key, ours, peer, tolerance)
        np.testing.assert_allclose(ours.get("scatter", 0), peer.get("scatter", 0), rtol=0.15)
        times = [duration(t) for t in (peer["seconds"], ours["seconds"])]
        ratio = f"{rounded(peer['seconds'] / ours['seconds'])}×"
        rows.append([work, name, *times, ratio, duration(floor(model))])
        print(*rows[-1], sep="; ", file=sys.stderr)
        if "refit" in ours:
            times[1], ratio = (
                duration(ours["refit"]),
                f"{rounded(peer['seconds'] / ours['refit'])}×",
            )
            rows.append(["the same, without pyestim's first fit", name, *times, ratio, ""])
    if not words or "parallel" in words:
        one, two = (
            in_new_process(__file__, "long_bootstrap", "semibatch", n, cores=n) for n in (1, 2)
        )
        assert one["answer"] == two["answer"]
        times, ratio = [duration(r["seconds"]) for r in (one, two)], one["seconds"] / two["seconds"]
        rows.append(
            [
                "semibatch: 2,000 refits with `n_jobs=2`",
                "`n_jobs=1`",
                *times,
                f"{ratio:.2f}×",
                "",
            ]
        )
        # What the hardware allows: half the work each, in two processes that never communicate.
        with ThreadPoolExecutor(2) as pool:
            half = partial(in_new_process, __file__, "long_bootstrap", "semibatch", 1, cores=2)
            apart = max(run["seconds"] for run in pool.map(half, [1000, 1000]))
        times, ratio = [times[0], duration(apart)], one["seconds"] / apart
        rows.append(
            ["the same, as two separate programs", "`n_jobs=1`", *times, f"{ratio:.2f}×", ""]
        )
    print_table(["work", "against", "peer", "pyestim", "ratio", "building the models"], rows)
    print(f"\n{machine()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pyestim.PyestimWarning)
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main(sys.argv[1:])
