"""What WaterTAP's default solver adds to IPOPT: its tolerances, and scales from the Jacobian.

That solver needs Pyomo's compiled PyNumero library for the Jacobian, which pip does not bring.
"""

from dataclasses import replace
from typing import Any

from pyestim.compat.plugin.model_program import ModelProgram
from pyestim.optimize.nlp.ipopt import Scales

DEFAULTS = {
    **dict.fromkeys(["tol", "constr_viol_tol", "acceptable_constr_viol_tol"], 1e-8),
    "bound_relax_factor": 0.0,
    "honor_original_bounds": "no",
    "nlp_scaling_method": "user-scaling",
}


def adapted(
    program: ModelProgram, given: dict[str, Any], scales: Scales
) -> tuple[dict[str, Any], Scales]:
    """The options without those of the wrapper itself, and the scales that they ask for."""
    options = dict(given)
    unscaled = options.pop("ignore_variable_scaling", "no") not in ("no", 0)
    every = options.pop("ignore_constraint_scaling", "no") not in ("no", 0)
    if options["nlp_scaling_method"] != "user-scaling":
        return options, scales
    most = options.pop("nlp_scaling_max_gradient", 100)
    least = options.pop("nlp_scaling_min_value", 1e-8)
    if not len(program.hessian_pattern[0]):
        options.setdefault("alpha_for_y", "bound-mult")
    judged_by = replace(scales, variables=scales.variables**0) if unscaled else scales
    return options, replace(scales, rows=program.capped_slopes(judged_by, most, least, every))
