"""What the benchmarks share: public data, the models, and timing in a process of one's own."""

from __future__ import annotations

import json
import logging
import os
import platform
import runpy
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.parmest.examples.reactor_design.reactor_design import ReactorDesignExperiment
from pyomo.contrib.parmest.examples.semibatch.semibatch import SemiBatchExperiment

ROOT = Path(__file__).parent.parent
logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # The semibatch example warns of itself.


def parmest_data() -> Path:
    folder = Path(os.environ.get("PYESTIM_DATA", "")) / "parmest"
    if not folder.is_dir():
        sys.exit(
            "Set PYESTIM_DATA to a folder whose parmest/ has the data files from "
            "pyomo/contrib/parmest/examples in Pyomo's repository."
        )
    return folder


def reactor() -> list[Any]:
    data = pd.read_csv(parmest_data() / "reactor_data.csv")
    return [ReactorDesignExperiment(data, i) for i in range(len(data))]


class PlainSemibatch(SemiBatchExperiment):
    """parmest's example without its own objective, whose names parmest needs for a plain SSE."""

    def finalize_model(self) -> None:
        m = self.model
        for name in ("Total_Cost_Objective", "FirstStageCost", "SecondStageCost"):
            m.del_component(name)
        m.measurement_error = pyo.Suffix(direction=pyo.Suffix.LOCAL)
        m.measurement_error.update((output, None) for output in m.experiment_outputs)


def semibatch() -> list[Any]:
    files = (parmest_data() / f"exp{i}.out" for i in range(1, 15))
    return [PlainSemibatch(json.loads(path.read_text())) for path in files]


def example(name: str) -> dict[str, Any]:
    """The names that a script under examples/ defines."""
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_new_process(script: str, *arguments: object, cores: int = 1) -> dict[str, Any]:
    """Run `script --case arguments` on that many cores, and read the JSON of its last line."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1") if cores == 1 else {}

    def pin() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-cores:])

    finished = subprocess.run(
        [sys.executable, script, "--case", *map(str, arguments)],
        env=os.environ | threads,
        preexec_fn=pin if hasattr(os, "sched_setaffinity") else None,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(finished.stdout.splitlines()[-1])


def print_table(header: list[str], rows: list[list[str]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(row)} |")


def machine() -> str:
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        cpu = next(names, f":{cpu}").split(":")[1].strip()
    packages = ", ".join(f"{p} {version(p)}" for p in ("pyomo", "idaes-pse", "casadi", "scipy"))
    return f"{cpu}, {os.cpu_count()} cores, Python {platform.python_version()}, {packages}"


class Discretised:
    """An undiscretised experiment on so many elements of four collocation points."""

    def __init__(self, experiment: Any, elements: int) -> None:
        self.experiment, self.elements, self.data = experiment, elements, experiment.data

    def get_labeled_model(self) -> Any:
        model = self.experiment.get_labeled_model()
        pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=self.elements, ncp=4)
        return model
