"""pyPESTO with Fides on AMICI's CVODES, as the peer of the search and the judge of every S."""

import logging
import tempfile
from pathlib import Path

import fides
import numpy as np
import pandas as pd
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab
from amici.sim.sundials import SensitivityMethod

MODELS = Path(tempfile.gettempdir()) / "pyestim-amici-models"  # Compiling one takes a minute.


class Peer:
    """With forward sensitivities and the Gauss-Newton Hessian, as suits least squares."""

    def __init__(self, published):
        logging.disable(logging.ERROR)  # Its debugging output would slow it down.
        self.published, self.names = published, list(published.published.index)
        table = published.files.parameter_df
        table["estimate"] = table.index.isin(self.names).astype(int)
        rows, observables = published.files.measurement_df, published.files.observable_df
        rows["noiseParameters"] = pd.concat(run["rows"].sigma for run in published.runs.values())
        observables["noiseFormula"] = "noiseParameter1_" + observables.index
        if petab.measurement_table_has_timepoint_specific_mappings(
            published.files.measurement_df, allow_scalar_numeric_noise_parameters=True
        ):
            petab.flatten_timepoint_specific_output_overrides(published.files)
        importer = pypesto.petab.PetabImporter(
            published.files, output_folder=str(MODELS / published.name), validate_petab=False
        )
        self.problem, self.judge = (importer.create_problem(verbose=False) for _ in range(2))
        self.problem.objective.amici_solver.set_sensitivity_method(SensitivityMethod.forward)
        self.problem.objective.guess_steadystate = self.judge.objective.guess_steadystate = False
        solver = self.judge.objective.amici_solver
        solver.set_relative_tolerance(1e-10)
        solver.set_max_steps(1_000_000)

    def _scaled(self, theta):
        order = [self.problem.x_names[i] for i in self.problem.x_free_indices]
        logs = self.published.log_scale
        return np.array([np.log10(theta[k]) if k in logs else theta[k] for k in order])

    def _sse(self, scaled):
        found = self.judge.objective(scaled, return_dict=True)
        total = sum(run.chi2 for run in found["rdatas"])
        return total if np.isfinite(found["fval"]) else np.inf

    def sse(self, theta):
        """S at these parameters, by the integrator."""
        return self._sse(self._scaled(theta))

    def search(self, theta):
        """The S that Fides reaches from there, and its time without that of the judge."""
        optimizer = pypesto.optimize.FidesOptimizer(
            hessian_update=None, options={fides.Options.MAXITER: 1000}, verbose=logging.CRITICAL
        )
        self.problem.set_x_guesses([self.problem.get_full_vector(self._scaled(theta))])
        found = pypesto.optimize.minimize(self.problem, optimizer, 1, progress_bar=False)
        (end,) = found.optimize_result.list
        if end.x is None:
            return np.inf, end.time or 0.0
        return self._sse(self.problem.get_reduced_vector(end.x)), end.time
