"""Runs the examples that Pyomo installs on parmest and on pyestim, and compares their numbers.

    PYESTIM_DATA=<folder> python benchmarks/parmest_examples.py [part of a name ...]

parmest needs `ipopt` on PATH; pyestim runs with an empty PATH. The examples' data files, which are
in Pyomo's repository but not its wheel, must be in <folder>/parmest. For pyestim, each script is
changed only by replacing the prefix of its imports. The exit status is 1 if any number disagrees.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.parmest import examples
from pyomo.version import version as pyomo_version

PREFIXES = {"parmest": "pyomo.contrib.parmest", "pyestim": "pyestim.parmest"}
FOLDER = Path(examples.__path__[0])
TOLERANCE = 1e-4  # relative to each number; for a covariance, to the two standard errors
METHODS = (
    "__init__",
    "theta_est",
    "cov_est",
    "theta_est_bootstrap",
    "theta_est_leaveNout",
    "leaveNout_bootstrap_test",
    "objective_at_theta",
    "likelihood_ratio_test",
    "confidence_region_test",
)
# parmest takes many seconds for each semibatch solve, so both get this much of the work.
SEMIBATCH_SAMPLES, SEMIBATCH_ROWS = 2, 3
# This resample has only the last four days, so its best rate constant is infinite.
UNDETERMINED = {("rooney_biegler/bootstrap_example", "theta_est_bootstrap"): (31, "rate_constant")}


@dataclass
class Run:
    """What one example computed, in order, and how long its estimators and solvers took."""

    results: list[tuple[str, Any]] = field(default_factory=list)
    seconds: float = 0.0
    error: str = ""
    depth: int = 0


def record(run: Run, owner: Any, name: str, extract: Any = None, cut: bool = False) -> None:
    """Make a method log what it gives the script."""
    method = getattr(owner, name)
    if name == "__init__":  # parmest's is a descriptor that dispatches on its first argument.
        descriptor = owner.__dict__[name]

        def method(self: Any, *args: Any, **kwargs: Any) -> Any:
            return descriptor.__get__(self, owner)(*args, **kwargs)

    @functools.wraps(method)
    def logged(self: Any, *args: Any, **kwargs: Any) -> Any:
        if cut and name == "theta_est_bootstrap":
            args = (min(args[0], SEMIBATCH_SAMPLES), *args[1:])
        if cut and name == "objective_at_theta" and len(args[0]) > SEMIBATCH_ROWS:
            args = (args[0].sample(SEMIBATCH_ROWS, random_state=0), *args[1:])
        run.depth, start = run.depth + 1, time.perf_counter()
        try:
            result = method(self, *args, **kwargs)
        finally:
            run.depth -= 1
            run.seconds += 0.0 if run.depth else time.perf_counter() - start
        if not run.depth and name != "__init__":
            run.depth = 1  # What `extract` solves is neither logged nor timed.
            kept = extract(self, args, result) if extract else result
            run.depth = 0
            run.results.append((name, pickle.loads(pickle.dumps(kept))))
        return result

    setattr(owner, name, logged)


def halves_sse(parmest: Any) -> bool:
    """Whether this parmest's SSE is ½Σr², as from Pyomo 6.11 on."""
    model = pyo.ConcreteModel()
    model.y = pyo.Var(initialize=0)
    model.experiment_outputs, model.unknown_parameters = pyo.Suffix(), pyo.Suffix()
    model.experiment_outputs[model.y] = 1.0
    return pyo.value(parmest.SSE(model)) == 0.5


def on_common_scale(name: str, halved: bool, estimator: Any, _: Any, result: Any) -> Any:
    """A result with its objective as in Pyomo 6.10.1."""
    plain = getattr(getattr(estimator, "obj_function", None), "value", "") == "SSE"
    factor = 2.0 if halved and plain else 1.0
    if name == "theta_est":
        return (factor * result[0], dict(result[1]), *result[2:])
    if name in ("objective_at_theta", "likelihood_ratio_test"):
        return result.assign(obj=factor * result["obj"])
    if name == "cov_est" and factor == 2 and estimator.regularization is not None:
        return "not compared: this Pyomo halves the prior's part of the covariance"
    return result


def instrument(run: Run, engine: str, cut: bool) -> None:
    """Log the results of estimators, scenario makers and plain solves."""
    parmest = importlib.import_module(f"{PREFIXES[engine]}.parmest")
    creator = importlib.import_module(f"{PREFIXES[engine]}.scenariocreator").ScenarioCreator
    halved = halves_sse(parmest)
    for name in METHODS:
        record(run, parmest.Estimator, name, functools.partial(on_common_scale, name, halved), cut)

    def scenarios(_: Any, args: Any, __: Any) -> Any:
        return [(s.name, s.probability, s.ThetaVals) for s in args[0].ScensIterator()]

    def with_objectives(maker: Any, args: Any, _: Any) -> Any:
        rows = []
        for experiment, row in zip(maker.pest.exp_list, scenarios(maker, args, None), strict=True):
            # IPOPT oversteps a bound by 1e-8 of its size, and parmest refuses to fix a value there.
            theta = pd.DataFrame([{name: float(f"{value:.7g}") for name, value in row[2].items()}])
            alone = parmest.Estimator([experiment], maker.pest.obj_function)
            rows.append((*row, alone.objective_at_theta(theta)["obj"][0]))
        return rows

    def optimum(_: Any, args: Any, __: Any) -> Any:
        # Not the variables: the plain reactor's yield rises for ever with a free rate constant.
        return [pyo.value(o) for o in args[0].component_data_objects(pyo.Objective, active=True)]

    record(run, creator, "ScenariosFromExperiments", with_objectives)
    record(run, creator, "ScenariosFromBootstrap", scenarios)
    if engine == "pyestim":
        importlib.import_module("pyestim").register_ipopt()
    elif not parmest.graphics.seaborn_available:
        parmest.graphics.pairwise_plot = parmest.graphics.grouped_boxplot = lambda *_, **__: None
    record(run, type(pyo.SolverFactory("ipopt")), "solve", optimum)


def run_here(engine: str, example: str, data: Path) -> Run:
    """Run one example's `main` in this process."""
    run, path = Run(), FOLDER / f"{example}.py"
    instrument(run, engine, cut=example.startswith("semibatch"))
    source = path.read_text().replace(PREFIXES["parmest"], PREFIXES[engine])
    # The examples look for their data beside their own file.
    namespace: dict[str, Any] = {"__name__": "example", "__file__": str(data / path.name)}
    np.random.seed(0)
    try:
        exec(compile(source, str(path), "exec"), namespace)
        returned = namespace["main"]()
        if not run.results and returned:
            run.results.append(("main", [part for part in returned if type(part) is np.ndarray]))
    except Exception as error:
        run.error = f"{type(error).__name__}: {' '.join(str(error).split())[:110]}"
    return run


def run_apart(engine: str, example: str, data: Path) -> Run:
    """Run one example in a new process and an empty directory."""
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONDONTWRITEBYTECODE": "1"}
    if engine == "pyestim":
        environment["PATH"] = ""
    with tempfile.TemporaryDirectory() as folder:
        if engine == "parmest":  # At its default of 1e-8, IPOPT can stop 1e-4 short of the optimum.
            Path(folder, "ipopt.opt").write_text("tol 1e-10\n")
        command = [sys.executable, os.path.abspath(__file__), "--worker", engine, example, data]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{example} crashed on {engine}:\n{done.stderr}")
        return Run(**pickle.loads(Path(folder, "run.pickle").read_bytes()))


def differences(theirs: Any, ours: Any, covariance: bool = False) -> list[float]:
    """The relative difference of each number; infinite where labels, shapes or verdicts differ."""
    if isinstance(theirs, pd.DataFrame):
        if not (theirs.index.equals(ours.index) and list(theirs.columns) == list(ours.columns)):
            return [np.inf]
        if covariance:
            spread = np.sqrt(np.diag(theirs))
            return list((np.abs(theirs - ours).to_numpy() / np.outer(spread, spread)).ravel())
        return differences(theirs.to_dict("list"), ours.to_dict("list"))
    if isinstance(theirs, dict):
        if list(theirs) != list(ours):
            return [np.inf]
        return differences(list(theirs.values()), list(ours.values()))
    if isinstance(theirs, list | tuple | np.ndarray):
        if len(theirs) != len(ours):
            return [np.inf]
        return [d for pair in zip(theirs, ours, strict=True) for d in differences(*pair)]
    if isinstance(theirs, float):
        return [abs(theirs - ours) / (abs(theirs) or 1.0)]
    return [0.0 if theirs == ours else np.inf]


def compare(example: str, theirs: Run, ours: Run) -> tuple[list[float], list[str], bool]:
    """The differences, remarks, and whether the example passes."""
    found, remarks = [], []
    for (name, a), (other, b) in zip(theirs.results, ours.results, strict=False):
        if cell := UNDETERMINED.get((example, name)):
            remarks.append(
                f"not compared: {cell[1]} in row {cell[0]} has no finite optimum; parmest stops at "
                f"{a.loc[cell]:.3g}, pyestim at {b.loc[cell]:.3g}"
            )
            a.loc[cell] = b.loc[cell]
        if name == other == "ScenariosFromExperiments":
            for i, (old, new) in enumerate(zip(a, b, strict=True)):
                if new[-1] < (1 - TOLERANCE) * old[-1]:
                    remarks.append(
                        f"not compared: for {old[0]}, parmest stops at a local optimum of "
                        f"{old[-1]:.6g}, and pyestim reaches {new[-1]:.6g}"
                    )
                    a[i] = b[i] = ()
        if isinstance(a, str):
            remarks.append(f"{name} {a}")
        else:
            found += differences(a, b, name == "cov_est") if name == other else [np.inf]
    if theirs.error and theirs.error == ours.error:
        remarks.append(f"the script itself fails, on both: {theirs.error}")
    elif theirs.error or ours.error:
        runs = (("parmest", theirs), ("pyestim", ours))
        remarks += [f"{engine} stops with {run.error}" for engine, run in runs if run.error]
    extra = len(ours.results) - len(theirs.results)
    complete = ours.error in ("", theirs.error) and (extra >= 0 if theirs.error else extra == 0)
    return found, remarks, complete and bool(found) and all(d <= TOLERANCE for d in found)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("only", nargs="*", help="run the examples whose names contain one of these")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        engine, example, data = given.worker
        with contextlib.redirect_stdout(sys.stderr):
            run = run_here(engine, example, Path(data))
        Path("run.pickle").write_bytes(pickle.dumps(vars(run)))
        return 0

    data = Path(os.environ.get("PYESTIM_DATA", "missing"), "parmest").resolve()
    if not data.is_dir() or shutil.which("ipopt") is None:
        raise SystemExit(__doc__)
    scripts = (p for p in sorted(FOLDER.glob("*/*.py")) if "\ndef main(" in p.read_text())
    names = [f"{path.parent.name}/{path.stem}" for path in scripts]
    print(f"Pyomo {pyomo_version}. The seconds are those spent in estimators and solvers.")
    print(f"Semibatch is cut to {SEMIBATCH_SAMPLES} resamples and {SEMIBATCH_ROWS} grid points.\n")
    print(f"{'example':52}{'values':>7}{'largest diff.':>15}{'parmest s':>11}{'pyestim s':>11}")
    failures = 0
    for name in names:
        if given.only and not any(part in name for part in given.only):
            continue
        theirs, ours = (run_apart(engine, name, data) for engine in PREFIXES)
        found, remarks, passed = compare(name, theirs, ours)
        failures += not passed
        largest = f"{np.max(found):.1e}" if found else "-"
        verdict = "" if passed else "  DISAGREES"
        print(
            f"{name:52}{len(found):7}{largest:>15}{theirs.seconds:11.2f}{ours.seconds:11.2f}{verdict}"
        )
        print("".join(f"    {remark}\n" for remark in remarks), end="", flush=True)
    print(f"\n{failures} examples disagree by more than {TOLERANCE:g}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
