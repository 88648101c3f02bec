"""Fits the NRTL parameters of an IDAES flash drum, with no solver executable.

The measurements are simulated: the model's own compositions at TRUE_TAU, plus Gaussian noise.
The Experiment class labels its model as parmest expects, so parmest can use it unchanged.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.logger import ERROR
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.unit_models import Flash

import pyestim

TRUE_TAU = {("benzene", "toluene"): -0.9, ("toluene", "benzene"): 1.4}
SIGMA = 0.002  # of a mole fraction


def flash_drum(temperature, pressure, benzene, tau):
    """An initialised flash of benzene and toluene, at a temperature in K and a pressure in Pa."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.props = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="NRTL")
    m.fs.flash = Flash(property_package=m.fs.props)

    feed = m.fs.flash.inlet
    feed.flow_mol.fix(1)
    feed.temperature.fix(temperature)
    feed.pressure.fix(pressure)
    feed.mole_frac_comp[0, "benzene"].fix(benzene)
    feed.mole_frac_comp[0, "toluene"].fix(1 - benzene)
    m.fs.flash.heat_duty.fix(0)
    m.fs.flash.deltaP.fix(0)
    for pair in m.fs.props.tau:
        m.fs.props.alpha[pair].fix(0.3 if pair in tau else 0)
        m.fs.props.tau[pair].fix(tau.get(pair, 0))

    # The package guesses 298 K for these, from where IPOPT often overshoots the critical point.
    drum = m.fs.flash.control_volume
    for state in (drum.properties_in[0], drum.properties_out[0]):
        state.temperature_bubble.value = temperature - 5
        state.temperature_dew.value = temperature + 5
    m.fs.flash.initialize(outlvl=ERROR)
    return m


def benzene_fractions(m):
    return {
        "liquid": m.fs.flash.liq_outlet.mole_frac_comp[0, "benzene"],
        "vapour": m.fs.flash.vap_outlet.mole_frac_comp[0, "benzene"],
    }


class FlashRun(pyestim.Experiment):
    """One steady state: a row with the feed, and the benzene fractions of both products."""

    def __init__(self, row):
        self.row = row

    def get_labeled_model(self):
        row, start = self.row, dict(zip(TRUE_TAU, [-0.5, 0.8], strict=True))
        m = flash_drum(row["temperature"], row["pressure"], row["feed"], start)
        unknowns = [m.fs.props.tau[pair] for pair in start]
        for tau in unknowns:
            tau.bounds = (-5, 5)
        pyestim.label_unknowns(m, unknowns)
        for phase, fraction in benzene_fractions(m).items():
            pyestim.label_outputs(m, fraction, row[phase], sigma=SIGMA, name=phase)
        return m


def simulated_data(runs=30, seed=1):
    """Feeds from lean to rich in benzene, each near the middle of its two-phase range."""
    rng, rows = np.random.default_rng(seed), []
    m = flash_drum(378.5, 101325.0, 0.15, TRUE_TAU)
    solver = pyo.SolverFactory("pyestim.ipopt")
    for feed in np.linspace(0.15, 0.85, runs).tolist():
        temperature = 383 - 30 * feed
        m.fs.flash.inlet.temperature.fix(temperature)
        m.fs.flash.inlet.mole_frac_comp[0, "benzene"].fix(feed)
        m.fs.flash.inlet.mole_frac_comp[0, "toluene"].fix(1 - feed)
        pyo.assert_optimal_termination(solver.solve(m))
        exact = {phase: pyo.value(x) for phase, x in benzene_fractions(m).items()}
        measured = {phase: x + rng.normal(0, SIGMA) for phase, x in exact.items()}
        rows.append({"temperature": temperature, "pressure": 101325.0, "feed": feed, **measured})
    return pd.DataFrame(rows)


def experiments(data):
    return [FlashRun(row) for row in data.to_dict("records")]


if __name__ == "__main__":
    pyestim.register_ipopt()  # for the simulation; the fit would not need it
    fit = pyestim.fit(experiments(simulated_data()))
    print(fit)
    print(fit.covariance())
    print(fit.intervals("profile"))
