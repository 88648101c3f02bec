"""Single measurements that move an estimate, or swell all the errors."""

from dataclasses import replace

import numpy as np
from scipy import special

from pyestim.diagnostics.doubts.evidence import MATTERS, SIGNIFICANT, Evidence, wrapped_in
from pyestim.records.findings import OUTLIER, Diagnostic
from pyestim.support.arrays import Floats, ratio
from pyestim.support.errors import listing

_MOST_OUTLIERS, _SHARE = 8, 0.15  # One can mask another, so up to this many are taken out in turn.
_DOF_FOR_A_SCALE = 6  # degrees of freedom from which an output is judged against its own scatter
_MOVES = 0.5  # standard errors


def without_outliers(evidence: Evidence) -> tuple[Evidence, Diagnostic | None]:
    """Rosner's extreme studentised deviates. A Gauss-Newton step stands for each refit."""
    influence, count = evidence.estimate.influence, int(evidence.kept.sum())
    current = clean = evidence
    taken: list[int] = []
    columns: list[Floats] = []
    found = 0
    for _ in range(min(_MOST_OUTLIERS, max(int(_SHARE * evidence.spare.sum()), 1))):
        t, dof = _deviates(current)
        p_values = np.where(dof >= 1, 2 * special.stdtr(dof.clip(1), -np.abs(t)), 1.0)
        i = int(np.lexsort((-np.abs(t), p_values))[0])
        if not current.kept[i]:
            break
        # The column of I - H for this measurement, once the earlier ones are out.
        earlier = sum(column * column[i] for column in columns)
        column = -influence.times(influence.rows([i]).dense[0]) - earlier
        column[i] = current.spare[i]
        columns.append(column * current.kept / np.sqrt(current.spare[i]))
        residuals = current.residuals - column * current.kept * (current.residuals[i] / column[i])
        spare = np.clip(current.spare - columns[-1] ** 2, 0.0, 1.0)
        residuals[i] = spare[i] = 0.0
        current = replace(current, residuals=residuals, spare=spare)
        taken.append(i)
        # Taking out the largest of sound residuals shrinks the rest, so later ones need more.
        if p_values[i] * count < SIGNIFICANT / len(taken) ** 3:
            found, clean = len(taken), current
    return clean, _findings(evidence, clean, taken[:found])


def _deviates(evidence: Evidence) -> tuple[Floats, Floats]:
    """Each residual against the scatter of the others, and the degrees of freedom of that."""
    output, squares = evidence.outputs[1], evidence.residuals**2 / evidence.variances
    # Limits pull on the fit too, so leaving a value out would move them as well.
    of_limits = evidence.estimate.white * evidence.estimate.data.side
    squares = squares + of_limits**2 / evidence.variances
    row_dof = evidence.by_output(evidence.spare)[output]
    alone = row_dof >= _DOF_FOR_A_SCALE
    dof = np.where(alone, row_dof, evidence.spare.sum()) - 1
    total = np.where(alone, evidence.by_output(squares)[output], squares.sum())
    studentised = evidence.studentised
    others = np.maximum(total - studentised**2, np.finfo(float).eps * total)
    return ratio(studentised, np.sqrt(others / dof.clip(1))), dof


def _findings(evidence: Evidence, clean: Evidence, rows: list[int]) -> Diagnostic | None:
    if not rows:
        return None
    estimate, data = evidence.estimate, evidence.estimate.data
    influence = estimate.influence.rows(rows).dense
    spare = np.eye(len(rows)) - influence @ influence.T
    misses = np.linalg.pinv(spare) @ evidence.residuals[rows]  # of the fit without them
    shift = evidence.basis.times(misses @ influence)
    scatter = ratio(clean.by_output(clean.residuals**2), clean.by_output(clean.spare))
    spread = np.sqrt(scatter[clean.outputs[1][rows]] * np.diag(np.linalg.pinv(spare)))
    deviate = np.abs(ratio(misses, spread, np.inf)).max()
    swelling = float(np.sqrt(ratio(evidence.mean_square, clean.mean_square, np.inf)))
    swelling = 1.0 if estimate.scale.known else min(swelling, 1e3)
    errors = np.nan_to_num(estimate.covariance.stderr, posinf=0.0) / swelling
    # A step of many times a parameter's size is beyond what one Gauss-Newton step can tell.
    sizes = estimate.variables.only_parameters().sizes(estimate.theta)
    is_wild = estimate.is_ill_conditioned & (np.abs(shift) > sizes)
    distances = np.abs(ratio(shift, errors)) * ~is_wild
    if distances.max(initial=0.0) < _MOVES and swelling < MATTERS:
        return None
    names = (f"{data.name(i)} in experiment '{data.experiments[data.experiment[i]]}'" for i in rows)
    one, effects = len(rows) == 1, []
    if distances.any():
        j = int(distances.argmax())
        effects.append(
            f"{estimate.variables.names[j]} would be {estimate.theta[j] - shift[j]:.4g}, which is "
            f"{distances[j]:.2g} of its standard errors away"
        )
    if swelling >= MATTERS:
        effects.append(f"the errors would be {swelling:.2g} times smaller")
    return Diagnostic(
        OUTLIER,
        f"{listing(names, 4)} {'lies' if one else 'lie up to'} {deviate:.3g} σ "
        f"from what the other measurements predict. Without {'it' if one else 'them'}, "
        f"{', and '.join(effects)}.",
        "Check the reading, and give NaN in its place if it is wrong. If such readings belong "
        f"to the method, {wrapped_in('Robust', estimate)}.",
        estimate.names(distances >= _MOVES),
    )
