"""Pyomo models loaded with the solution: `ef_instance`, and the values for `return_values`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from pyestim.compat.outside.extensive_form import PyomoForm
from pyestim.frontend.recording import objective_expression
from pyestim.optimize.nlp.interior import ipopt_status
from pyestim.parmest._objectives import add_costs, as_function, existing_costs
from pyestim.parmest._regularization import penalty_expression
from pyestim.parmest._study import Study
from pyestim.support.errors import listing, warn


def component_values(study: Study, names: Sequence[Any]) -> pd.DataFrame:
    """A row for each experiment that has any of the components; a list for an indexed one."""
    point, rows = study.estimate.solution.point, []
    for e in range(study.compiled.size):
        model = study.campaign.copy_of_model(e, point)[0]
        found = {name: model.find_component(str(name)) for name in names}
        rows.append({name: _values(c) for name, c in found.items() if c is not None})
    if absent := [name for name in names if not any(name in row for row in rows)]:
        warn(f"return_values: no model has {listing(absent)}, so it is left out. Check the name.")
    return pd.DataFrame([row for row in rows if row])


def _values(component: Any) -> Any:
    if isinstance(component, pyo.Set | pyo.RangeSet) and not component.is_indexed():
        values = list(component)
    else:
        indexed = getattr(component, "is_indexed", bool)()
        # A variable that no constraint mentions may have no value; it is None here.
        values = [pyo.value(c, False) for c in (component.values() if indexed else [component])]
    return values[0] if len(values) == 1 else values


def extensive_form(study: Study, older: bool) -> Any:
    """The core's extensive form under the names that parmest's interface, or its older one, has."""
    if not (found := study.attempt.solution).converged:
        warn(
            f"The fit failed ({ipopt_status(found)}), so ef_instance holds the initial values. "
            "theta_est() explains the failure."
        )
    point = found.point if found.converged else study.setup.start
    model, size = PyomoForm(study.campaign, study.setup.objective, point).model, study.compiled.size
    total = _take(model, "objective").expr
    blocks = [_take(model, f"experiment_{e}") for e in range(size)]
    names = {"theta": "parmest_theta", "links": "theta_link_constraints"}
    for name in [component.local_name for component in model.component_objects(descend_into=False)]:
        model.add_component(names.get(name, f"parmest_{name}"), _take(model, name))

    if older and size == 1:
        model.transfer_attributes_from(blocks[0])
    elif older:
        for e, block in enumerate(blocks):
            model.add_component(f"Scenario{e}", block)
    else:
        model.scenario_indices = pyo.RangeSet(0, size - 1)
        model.scenario_number = pyo.Param(model.scenario_indices, initialize=lambda _, e: e)
        model.exp_scenarios = pyo.Block(model.scenario_indices)
        for e, block in enumerate(blocks):
            _add_costs(study, e, block, model.parmest_theta)
            model.exp_scenarios[e].transfer_attributes_from(block)
            vars(model)[f"Scenario{e}"] = model.exp_scenarios[e]  # its name up to Pyomo 6.9
    sense = pyo.minimize if study.factor > 0 else pyo.maximize
    objective = pyo.Objective(expr=study.factor / size * (total + study.offset), sense=sense)
    model.add_component("EF_Obj" if older else "Obj", objective)
    vars(model).setdefault("EF_Obj", objective)
    return model


def _take(model: Any, name: str) -> Any:
    component = model.component(name)
    model.del_component(component)
    return component


def _add_costs(study: Study, e: int, block: Any, theta: Any) -> None:
    """The experiment's own term of the objective, for scripts to read."""
    original, objective = study.campaign.recordings[e].labeled.model, study.compiled.objective
    if objective is None or existing_costs(block) or original is not original.model():
        return
    cost = objective_expression(as_function(objective), block)
    if (given := study.choices.regularization) is not None:
        centre = dict(zip(study.variables.parameters, study.references[e].tolist(), strict=False))
        cost = cost + study.share * penalty_expression(given, theta, centre)
    add_costs(block, cost)
    block.Total_Cost_Objective.deactivate()
