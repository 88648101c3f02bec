"""An objective as one Pyomo model, for solvers and tools outside pyestim."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression, is_potentially_variable, replace_expressions

from pyestim.frontend.campaign import Campaign
from pyestim.frontend.labels import DETAILS, ERRORS, LOCALS, OUTPUTS, UNKNOWNS
from pyestim.likelihood.terms import Loss
from pyestim.model.model import Point
from pyestim.optimize.nlp.extensive import ExtensiveForm
from pyestim.optimize.objective import Objective
from pyestim.support.arrays import Indices
from pyestim.support.errors import ArgumentError


class PyomoForm:
    """The extensive form as a ConcreteModel, `model`, and the way back from it to a point.

    That has a Var `theta` indexed by parameter name, a clone `experiment_<position>` of each
    experiment that counts, `links` between the two, and one active Objective, `objective`.
    """

    def __init__(self, campaign: Campaign, objective: Objective, point: Point) -> None:
        if type(objective.likelihood.errors.loss) is not Loss:
            raise ArgumentError("solver= needs Gaussian noise. Leave it out to use pyestim's own.")
        self._campaign, self._objective, self._start = campaign, objective, point
        self._columns: dict[int, list[Any]] = {}
        variables = objective.variables
        self.model = model = pyo.ConcreteModel("extensive form")
        model.theta = pyo.Var(variables.parameters)
        self._theta = list(model.theta.values())
        for j, variable in enumerate(self._theta):
            _prepare(variable, point.decisions[j], variables.lower[j], variables.upper[j])
        model.links, model.limits = pyo.ConstraintList(), pyo.ConstraintList()
        model.outsiders = pyo.VarList()

        terms = []
        for part in ExtensiveForm(objective, point).parts:
            for row, rows, count in zip(part.which, part.rows, part.counts, strict=True):
                # Those marked -1 repeat an earlier experiment's equation among the parameters.
                checks = part.group.equations.check_rows
                repeats = part.group.equations.system.row_order[checks][rows[checks] < 0]
                cost = self._add_experiment(int(part.group.experiments[row]), repeats)
                terms.append(cost if count == 1 else float(count) * cost)
        priors = objective.likelihood.expand_priors(point.decisions)
        offsets = priors.residuals + priors.jacobian @ point.decisions
        for offset, row in zip(offsets.tolist(), priors.jacobian, strict=True):
            pairs = zip(row.tolist(), self._theta, strict=False)
            terms.append((pyo.quicksum(w * x for w, x in pairs if w) - offset) ** 2)
        model.objective = pyo.Objective(expr=pyo.quicksum(terms))

    def point(self) -> Point:
        """The values that the model's variables have now."""
        compiled = self._campaign.model
        decisions = self._start.decisions.astype(float)
        states = tuple(states.copy() for states in self._start.states)
        decisions[: len(self._theta)] = [variable.value for variable in self._theta]
        for e, variables in self._columns.items():
            g, row = compiled.locations[e]
            group = compiled.groups[g]
            z = np.concatenate([states[g][row], decisions[group.decisions[row]]])
            for k, column in enumerate(group.equations.system.column_order.tolist()):
                if column < len(variables) and variables[column].value is not None:
                    z[k] = variables[column].value
            z = group.equations.system.settle_lifted(z[None], np.array([row]))[0]
            states[g][row] = z[: group.n_states]
            if group.n_free:
                decisions[group.decisions[row, -group.n_free :]] = z[-group.n_free :]
        return Point(decisions, states)

    def _add_experiment(self, e: int, repeats: Indices) -> Any:
        """Add a clone that is constrained as the experiment was compiled, and return its cost."""
        recording = self._campaign.recordings[e]
        block, twins = self._campaign.copy_of_model(e, self._start)
        root = block.model()
        self.model.add_component(f"experiment_{e}", root)
        swaps = self._set_variables(e, twins)

        def rewrite(expression: Any) -> Any:
            if not swaps:
                return expression
            return replace_expressions(expression, swaps, remove_named_expressions=False)

        for component in root.component_data_objects((pyo.Constraint, pyo.Objective), active=True):
            component.deactivate()
        for suffix in root.component_objects(pyo.Suffix):
            if suffix.local_name in (UNKNOWNS, LOCALS, OUTPUTS, ERRORS, DETAILS):
                suffix.direction = pyo.Suffix.LOCAL
        for named in root.component_data_objects(pyo.Expression) if swaps else ():
            if named.expr is not None:
                named.set_value(rewrite(named.expr))

        def translate(expression: Any) -> Any:
            return rewrite(replace_expressions(expression, twins))

        repeated = set(repeats.tolist())
        sources = {id(s): s for k, s in enumerate(recording.rows.sources) if k not in repeated}
        for source in sources.values():
            if source.ctype is pyo.Var:  # It has a bound that holds an unknown Param.
                self._add_limits(*map(translate, (source.lower, source, source.upper)))
            elif twins.get(id(source), source) is source:  # It is on another model.
                self._add_relation(translate(source.expr))
            else:
                self._restore(twins[id(source)], rewrite)
        return self._cost(e, translate)

    def _set_variables(self, e: int, twins: dict[int, Any]) -> dict[int, Any]:
        """Fix, free, bound and link the clone's variables. Returns what must be substituted."""
        compiled, recording = self._campaign.model, self._campaign.recordings[e]
        g, row = compiled.locations[e]
        group = compiled.groups[g]
        swaps: dict[int, Any] = {}
        for component, value in recording.held:
            twin = twins.get(id(component), component)
            if twin is component:
                swaps[id(twin)] = value
            elif twin.is_variable_type():
                twin.fixed = True

        decisions, n_unknowns = group.decisions[row], len(recording.labeled.unknowns)
        numbers = zip(
            np.concatenate([self._start.states[g][row], self._start.decisions[decisions]]),
            np.concatenate([group.lower[row], self._objective.variables.lower[decisions]]),
            np.concatenate([group.upper[row], self._objective.variables.upper[decisions]]),
            strict=True,
        )
        by_column = dict(zip(group.equations.system.column_order.tolist(), numbers, strict=True))
        variables = self._columns[e] = []
        for column, component in enumerate(recording.variables):
            twin = twins.get(id(component), component)
            shared = self._theta[decisions[column]] if column < n_unknowns else None
            if not twin.is_variable_type():
                swaps[id(twin)] = twin = shared
            elif twin is component:  # A solver must not write to the user's other models.
                twin = swaps[id(component)] = self.model.outsiders.add()
            if column in by_column and twin is not shared:
                _prepare(twin, *by_column[column], is_decision=shared is not None)
                if shared is not None and not shared.fixed:
                    self.model.links.add(twin == shared)
            variables.append(twin)
        return swaps

    def _restore(self, constraint: Any, rewrite: Any) -> None:
        relation = rewrite(constraint.expr)
        if _has_moving_range(relation):
            self._add_relation(relation)
            return
        if relation is not constraint.expr:
            constraint.set_value(relation)
        constraint.activate()

    def _add_relation(self, relation: Any) -> None:
        if isinstance(relation, RangedExpression):
            self._add_limits(*relation.args)
        else:
            self.model.limits.add(relation)

    def _add_limits(self, lower: Any, body: Any, upper: Any) -> None:
        for small, large in ((lower, body), (body, upper)):
            if small is not None and large is not None:
                self.model.limits.add(small <= large)

    def _cost(self, e: int, translate: Any) -> Any:
        g, row = self._campaign.model.locations[e]
        group, recording = self._campaign.model.groups[g], self._campaign.recordings[e]
        rows, weights = group.outputs[row], self._objective.likelihood.errors.weights
        measured = zip(recording.measured, self._objective.data.value[rows].tolist(), strict=True)
        residuals = [value - translate(reading.expression) for reading, value in measured]
        white = weights.whiten_expressions(rows, residuals)
        cost = pyo.quicksum(residual**2 for residual in white)
        return cost + translate(recording.objective) if group.has_cost else cost


def _has_moving_range(relation: Any) -> bool:
    """Pyomo takes `a <= x <= b` only with constant ends."""
    is_range = isinstance(relation, RangedExpression)
    return is_range and any(map(is_potentially_variable, relation.args[::2]))


def _prepare(
    variable: Any, value: float, lower: float, upper: float, is_decision: bool = True
) -> None:
    variable.domain = pyo.Reals  # The bounds include the domain's, unless `bounds=` lifted those.
    variable.bounds = tuple(float(b) if math.isfinite(b) else None for b in (lower, upper))
    variable.set_value(float(value), skip_validation=True)
    variable.fixed = bool(is_decision and lower == upper)
