"""Recognises a custom objective that is a weighted sum of squares.

Its terms then serve as measurements, which gives it the fast solver and valid error bars.
"""

import math
from typing import Any

import pyomo.core.expr as ex
from pyomo.core.expr.compare import compare_expressions

from pyestim.frontend.reading import LabeledModel, Reading
from pyestim.frontend.tape import Tape
from pyestim.frontend.units import unit_text


def as_readings(objective: Any, tape: Tape, labeled: LabeledModel) -> list[Reading] | None:
    """The measurements whose S is the objective, or None if it has another form."""
    labelled = {id(reading.expression): reading for reading in labeled.readings}
    unknowns = {id(unknown.component) for unknown in labeled.unknowns}
    readings: list[Reading] = []
    pending = [(objective, 1.0)]
    while pending:
        term, weight = _peel(*pending.pop(), tape, set())
        if isinstance(term, ex.SumExpression):
            pending.extend((part, weight) for part in reversed(term.args))
            continue
        base, multiple = _squared(term, tape)
        weight *= multiple
        if weight == 0 or (base is None and _constant(term, tape) == 0):
            continue
        if base is None or not weight > 0:
            return None
        base, factor = _peel(base, 1.0, tape, set(labelled))
        if factor == 0:
            continue
        predicted, measured, gain = _separate(base, tape, set(labelled))
        sigma = 1 / (math.sqrt(weight) * abs(factor * gain))
        if not (math.isfinite(measured) and 0 < sigma < math.inf):
            return None
        if id(predicted) in labelled:
            known = labelled[id(predicted)]
            readings.append(known._replace(value=measured, sigma=sigma, side=0, formula=None))
        elif hasattr(predicted, "parent_component"):
            output, place = labeled.families.locate(predicted)
            unit = unit_text(predicted)
            readings.append(Reading(predicted, output, place, measured, sigma, unit, output))
        else:
            count = len(readings)
            readings.append(Reading(predicted, "objective[*]", count, measured, sigma, "", ""))
        if id(predicted) not in labelled and _is_penalty(predicted, measured, unknowns):
            readings[-1] = readings[-1]._replace(is_penalty=True)
    if all(reading.is_penalty for reading in readings):  # Then they are direct measurements.
        readings = [reading._replace(is_penalty=False) for reading in readings]
    return readings or None


def _is_penalty(predicted: Any, measured: float, unknowns: set[int]) -> bool:
    """Whether a square is of one unknown, or of a difference of unknowns that aims at zero."""
    if id(predicted) in unknowns:
        return True
    if measured != 0 or not isinstance(predicted, ex.SumExpression):
        return False
    terms = (term.args[-1] if hasattr(term, "args") else term for term in predicted.args)
    return all(id(term) in unknowns for term in terms)


def _constant(expression: Any, tape: Tape) -> float | None:
    ref = tape.record(expression)
    return ref if type(ref) is float else None


def _is_data(expression: Any, tape: Tape) -> bool:
    return not ex.is_potentially_variable(expression) and _constant(expression, tape) is not None


def _peel(term: Any, factor: float, tape: Tape, keep: set[int]) -> tuple[Any, float]:
    """Strip names, signs and constant factors, but not from the components in `keep`."""
    while id(term) not in keep and getattr(term, "is_expression_type", bool)():
        if term.is_named_expression_type():
            term = term.expr
        elif isinstance(term, ex.NegationExpression):
            term, factor = term.args[0], -factor
        elif isinstance(term, ex.DivisionExpression) and (d := _constant(term.args[1], tape)):
            term, factor = term.args[0], factor / d
        elif isinstance(term, ex.ProductExpression):
            is_variable = all(ex.is_potentially_variable(side) for side in term.args)
            if is_variable and _constant(term, tape) is not None:
                break  # perhaps the square of a residual whose variable is fixed
            # If both are constant, the factor is the one that is plain data.
            for scale, rest in sorted([term.args, term.args[::-1]], key=_holds_variables):
                if (value := _constant(scale, tape)) is not None:
                    term, factor = rest, factor * value
                    break
            else:
                break
        else:
            break
    return term, factor


def _holds_variables(pair: Any) -> bool:
    return bool(ex.is_potentially_variable(pair[0]))


def _squared(term: Any, tape: Tape) -> tuple[Any | None, float]:
    """Write a term as a multiple of a square, if it is one."""
    if isinstance(term, ex.PowExpression) and _constant(term.args[1], tape) == 2:
        return term.args[0], 1.0
    if isinstance(term, ex.ProductExpression):
        (left, one), (right, other) = (_peel(side, 1.0, tape, set()) for side in term.args)
        if left is right or compare_expressions(left, right):
            return left, one * other
    return None, 1.0


def _separate(residual: Any, tape: Tape, keep: set[int]) -> tuple[Any, float, float]:
    """Write a residual as gain * (predicted - measured)."""
    parts = list(residual.args) if isinstance(residual, ex.SumExpression) else [residual]
    model = [p for p in parts if _constant(p, tape) is None]
    model = model or [p for p in parts if not _is_data(p, tape)]
    ids = {id(p) for p in model}
    offset = sum(float(tape.record(p)) for p in parts if id(p) not in ids)
    predicted, gain = _peel(model[0], 1.0, tape, keep) if len(model) == 1 else (sum(model), 1.0)
    if gain == 0:
        predicted, gain = 0.0, 1.0
    return predicted, -offset / gain, gain
