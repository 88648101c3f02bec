"""The water and salt permeabilities of a membrane, from simulated runs of a WaterTAP unit.

It needs `pip install watertap`, and no solver.
"""

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.scaling import calculate_scaling_factors, set_scaling_factor
from idaes.logger import WARNING
from watertap.property_models.NaCl_prop_pack import NaClParameterBlock
from watertap.unit_models.reverse_osmosis_0D import (
    ConcentrationPolarizationType,
    MassTransferCoefficient,
    ReverseOsmosis0D,
)

import pyestim

TRUTH = {"fs.unit.A_comp[0.0,H2O]": 4.2e-12, "fs.unit.B_comp[0.0,NaCl]": 3.5e-8}
SIGMA = {"water": 2e-3, "salt": 2e-6}  # kg/s in the permeate


class Membrane(pyestim.Experiment):
    def __init__(self, bar, measured=(None, None)):
        self.bar, self.measured, self.name = bar, measured, f"{bar} bar"

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.fs = fs = FlowsheetBlock(dynamic=False)
        fs.props = NaClParameterBlock()
        fs.unit = unit = ReverseOsmosis0D(
            property_package=fs.props,
            concentration_polarization_type=ConcentrationPolarizationType.none,
            mass_transfer_coefficient=MassTransferCoefficient.none,
        )
        for species, flow, factor in (("H2O", 0.965, 1), ("NaCl", 0.035, 100)):
            unit.inlet.flow_mass_phase_comp[0, "Liq", species].fix(flow)
            fs.props.set_default_scaling("flow_mass_phase_comp", factor, index=("Liq", species))
        unit.inlet.pressure.fix(self.bar * 1e5)
        unit.inlet.temperature.fix(298.15)
        unit.permeate.pressure.fix(101325)
        unit.area.fix(30)
        unit.A_comp.fix(3e-12)
        unit.B_comp.fix(2e-8)
        set_scaling_factor(unit.area, 0.1)
        calculate_scaling_factors(m)
        unit.initialize(outlvl=WARNING)

        pyestim.label_unknowns(m, [unit.A_comp, unit.B_comp])
        for name, species, value in zip(SIGMA, ("H2O", "NaCl"), self.measured, strict=True):
            flow = unit.permeate.flow_mass_phase_comp[0, "Liq", species]
            pyestim.label_outputs(m, flow, value, sigma=SIGMA[name], name=name)
        return m


def main():
    draws, runs = np.random.default_rng(0), []
    for bar in (45, 55, 65, 75):
        exact = pyestim.simulate(Membrane(bar), theta=TRUTH)["predicted"]
        runs.append(Membrane(bar, draws.normal(exact, list(SIGMA.values()))))
    fit = pyestim.fit(runs)
    print(fit)
    print(fit.intervals("profile"))
    return fit


if __name__ == "__main__":
    main()
