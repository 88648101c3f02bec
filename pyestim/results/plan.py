"""A design as plain tables, and as the order that goes to the laboratory."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyestim.records import Diagnostic
from pyestim.results.base import Result
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing
from pyestim.text.content import Block, Heading, Paragraph, Table, counted
from pyestim.text.numbers import number

_MOST_TIMES, _MOST_RUNS = 12, 8  # in a line, and side by side


class Course(NamedTuple):
    """A quantity over the time of a planned run."""

    name: str
    unit: str
    axis: str
    model: str
    run: int
    times: Floats
    values: Floats
    kind: str  # "step", "linear" or "dose"


class Brief(NamedTuple):
    """What a design was asked for, and what was known before it."""

    aim: str
    measure: str  # what the criterion is
    ranges: pd.DataFrame  # `lower`, `upper` and `unit` by input
    parameters: pd.DataFrame  # `value` and `unit`
    covariance: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """The part of a `Design` that needs no model."""

    inputs: pd.DataFrame
    samples: pd.DataFrame
    information: pd.DataFrame
    covariance: pd.DataFrame
    stderr: pd.DataFrame
    criterion: float
    starts: pd.DataFrame
    targets: pd.DataFrame
    separation: pd.DataFrame
    diagnostics: tuple[Diagnostic, ...]
    _brief: Brief

    def _content(self) -> list[Block]:
        runs = counted(len(self.inputs), "run")
        blocks: list[Block] = [Heading(f"Design of {runs} {self._brief.aim}")]
        blocks += [*self._settings(), self._sampling(), *self._verdicts()]
        errors = pd.concat([self._brief.parameters, self.stderr], axis=1)
        blocks.append(_errors(errors[errors["before"] != 0], "parameter"))
        if len(self.targets):
            blocks.append(_errors(self.targets.rename(columns={"predicted": "value"}), "quantity"))
        agreed, count = int(self.starts["agrees"].sum()), len(self.starts)
        text = f"The {self._brief.measure} is {number(self.criterion)}."
        text += f" {agreed} of {count} starts reached it." * (count > 1)
        text += " More starts may find a better design." * (agreed == 1 < count)
        blocks.append(Paragraph(text))
        return blocks + [Paragraph(str(d), d.severity == "warning") for d in self.diagnostics]

    def _settings(self) -> list[Block]:
        inputs, ranges, tables = self.inputs, self._brief.ranges, list[Block]()
        for first in range(0, len(inputs) * bool(len(ranges)), _MOST_RUNS):
            runs = inputs.iloc[first : first + _MOST_RUNS]
            units = ["unit"] * bool(ranges["unit"].any())
            rows = []
            for name, row in ranges.iterrows():
                span = f"{row['lower']:g} to {row['upper']:g}"
                rows.append([name, *map(number, runs[name]), *row[units], span])
            header = ["set", *(f"run {run}" for run in runs.index), *units, "range"]
            align = "<" + ">" * len(runs) + "<" * (len(units) + 1)
            tables.append(Table(header, rows, align, "input"))
        return tables

    def _sampling(self) -> Block:
        """Runs and outputs that are sampled alike share a line."""
        lines: dict[tuple[str, str], list[int]] = {}
        for run, samples in self.samples.groupby("run"):
            outputs: dict[str, list[str]] = {}
            for output, rows in samples.groupby("output", sort=False):
                outputs.setdefault(_times(list(rows["index"])), []).append(str(output))
            for times, names in outputs.items():
                lines.setdefault((listing(names), times), []).append(run)
        rows = [
            ["all" if len(runs) == len(self.inputs) > 1 else listing(runs), names, times]
            for (names, times), runs in lines.items()
        ]
        return Table(["run", "measure", "at"], rows, "<<<")

    def _verdicts(self) -> list[Block]:
        if not len(pairs := self.separation):
            return []
        rows = [
            [*names, number(row["statistic"], 3), "yes" if row["stands_out"] else "no"]
            for names, row in pairs.iterrows()
        ]
        return [Table(["model", "rival", "statistic", "stands out from the noise"], rows, "<<><")]


def _times(places: list[object]) -> str:
    if all(pd.isna(place) is True for place in places):
        return "once" if len(places) == 1 else f"{len(places)} times"
    texts = [f"{place:.6g}" if isinstance(place, float) else str(place) for place in places]
    if len(texts) > _MOST_TIMES:
        return f"{', '.join(texts[:3])}, ..., {texts[-1]} ({len(texts)} times)"
    return ", ".join(texts)


def _errors(frame: pd.DataFrame, noun: str) -> Table:
    def error(value: float) -> str:
        return "unknown" if np.isinf(value) else number(value, 3)

    units = ["unit"] * bool(frame["unit"].any())
    rows = [
        [str(name), number(row["value"]), error(row["before"]), error(row["after"]), *row[units]]
        for name, row in frame.iterrows()
    ]
    header = [noun, "value", "error before", "error after", *units]
    return Table(header, rows, "<>>>" + "<" * len(units), noun)
