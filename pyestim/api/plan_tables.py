"""Turns a design that was found into its tables and findings."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from pyestim.api.fit import Fit
from pyestim.api.plan import Design
from pyestim.designs import findings
from pyestim.designs.aims import Quantities
from pyestim.designs.courses import planned_measurements
from pyestim.designs.knowledge import Precision, separation
from pyestim.designs.planning import Found
from pyestim.designs.scanning import on_its_meshes
from pyestim.records import DOUBTS, MESH_ERROR, Diagnostic
from pyestim.results.base import square_frame
from pyestim.results.plan import Brief
from pyestim.support.arrays import Floats
from pyestim.support.errors import listing, warn
from pyestim.support.threads import numerical_work

_SAME = 2e-3  # a difference of the criterion, which is a logarithm, within which starts agree
# From this statistic on, the likelier of two models is the wrong one in under 5% of runs.
_STANDS_OUT = 2 * float(special.ndtri(0.95)) ** 2
_MEASURES = {
    "D": "log10 determinant of the scaled information",
    "A": "sum of the relative variances",
    "E": "largest relative variance",
    "T": "statistic",
}


@numerical_work()
def as_design(
    found: Found, fits: Sequence[Fit | None], aim: str, quantities: Quantities | None
) -> Design:
    task, inputs, chosen = found.task, found.inputs, found.best.chosen
    pairs = zip(task.runs, task.estimating, strict=True)
    after = [Precision.after(run.knowledge, goal, inputs, chosen) for run, goal in pairs]
    before, first = [Precision.before(run.knowledge) for run in task.runs], task.runs[0]
    prefixes = [f"{run.name}:" * (len(task.runs) > 1) for run in task.runs]
    prefixed = zip(prefixes, task.runs, strict=True)
    names = [prefix + name for prefix, run in prefixed for name in run.knowledge.variables.names]
    index = pd.Index(names, name="parameter")
    errors = {"before": before, "after": after}
    settings = pd.DataFrame(inputs, columns=[each.name for each in first.inputs]).rename_axis("run")
    settings.attrs["units"] = {entry.name: entry.unit for entry in first.inputs if entry.unit}
    box, pairs_table, measured = found.goal.box, _separation(found), planned_measurements(found)
    ranges = {"lower": box.lower, "upper": box.upper, "unit": [each.unit for each in first.inputs]}
    parameters = {
        "value": np.concatenate([run.knowledge.theta for run in task.runs]),
        "unit": [unit for run in task.runs for unit in run.knowledge.variables.units],
    }
    kind = "T" if len(task.runs) > 1 else found.goal.criterion.kind
    measure = _MEASURES[kind].replace("relative ", "") if quantities else _MEASURES[kind]
    diagnostics = tuple(_diagnostics(found, fits, after[0], pairs_table))
    if coarse := [str(finding) for finding in diagnostics if finding.kind == MESH_ERROR]:
        warn(" ".join(coarse))
    tables = pd.DataFrame(ranges, settings.columns), pd.DataFrame(parameters, index)

    def joined(matrices: Iterable[Floats]) -> pd.DataFrame:
        return square_frame(names, linalg.block_diag(*matrices))

    return Design(
        inputs=settings,
        samples=measured.loc[measured["model"] == first.name, ["run", "output", "index"]],
        information=joined(each.information for each in after),
        covariance=joined(each.covariance for each in after),
        stderr=pd.DataFrame(
            {k: np.concatenate([p.stderr for p in outcomes]) for k, outcomes in errors.items()},
            index,
        ),
        criterion=float(on_its_meshes(found, 0, inputs[:1])[0][0]),
        starts=_starts(found),
        targets=_targets(quantities, before[0], after[0]),
        separation=pairs_table,
        diagnostics=diagnostics,
        _brief=Brief(aim, measure, *tables, joined(each.covariance for each in before)),
        _found=found,
    )


def _starts(found: Found) -> pd.DataFrame:
    values = np.array([end.value if end and not end.excess else np.nan for end in found.ends])
    agrees = values <= np.nanmin(values) + _SAME
    columns = {"criterion": found.goal.criterion.shown(values), "agrees": agrees}
    return pd.DataFrame(columns).rename_axis("start")


def _targets(quantities: Quantities | None, before: Precision, after: Precision) -> pd.DataFrame:
    if quantities is None:
        return pd.DataFrame(columns=["predicted", "before", "after", "unit"])
    errors = [np.sqrt(covariance.variances(quantities.gradients)) for covariance in (before, after)]
    columns = {"predicted": quantities.values, "before": errors[0], "after": errors[1]}
    index = pd.Index(quantities.names, name="quantity")
    return pd.DataFrame({**columns, "unit": quantities.units}, index)


def _separation(found: Found) -> pd.DataFrame:
    pairs = list(itertools.combinations((run.name for run in found.task.runs), 2))
    aims = found.task.aims if pairs else ()
    values = np.array([separation(aim, found.inputs, found.best.chosen) for aim in aims])
    index = pd.MultiIndex.from_tuples(pairs, names=["model", "rival"])
    return pd.DataFrame({"statistic": values, "stands_out": values > _STANDS_OUT}, index)


def _diagnostics(
    found: Found, fits: Sequence[Fit | None], after: Precision, pairs: pd.DataFrame
) -> Iterator[Diagnostic]:
    yield from found.mesh_findings
    first = found.task.runs[0]
    if not len(pairs):
        yield from findings.undetermined(first, after, findings.at_best(found))
        if not found.search.is_as_asked:
            message = (
                "The criterion has no finite value, so the design determines what it can, by D."
            )
            yield Diagnostic("other_criterion", message, "", severity="note")
        if fits[0] and (doubts := [d.kind for d in fits[0].diagnostics if d.kind in DOUBTS]):
            message = f"The fit's errors are in doubt ({listing(doubts)}), and so are these."
            yield Diagnostic("doubtful_fit", message, "See fit.diagnostics.")
    elif len(alike := pairs.index[~pairs["stands_out"]]):
        yield Diagnostic(
            "not_separated",
            f"The difference between {listing(' and '.join(pair) for pair in alike)} will not "
            "stand out from the noise.",
            "Plan more runs, widen the bounds, or measure another output"
            + "; or design for that pair alone." * (len(pairs) > 1)
            + "." * (len(pairs) == 1),
        )
    yield from dict.fromkeys(text for run in found.task.runs for text in findings.assumptions(run))
    yield from findings.unexplored(found)
    yield from findings.binding_limits(found)
