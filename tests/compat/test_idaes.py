"""IDAES models, initialised and fitted with no solver executable."""

import logging
import runpy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import ROOT
from idaes.core import FlowsheetBlock
from idaes.core.initialization import BlockTriangularizationInitializer
from idaes.core.solvers import get_solver
from idaes.core.util.initialization import initialize_by_time_element, propagate_state
from idaes.core.util.scaling import calculate_scaling_factors
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.unit_models import CSTR, PFR, Flash, Mixer, MomentumMixingType, Separator
from idaes.models.unit_models.heat_exchanger_1D import HeatExchanger1D, HeatExchangerFlowPattern
from pyomo.network import Arc
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares
from standing_in import no_executable, registered, run_script  # noqa: F401

import pyestim

pytestmark = pytest.mark.usefixtures("registered")
FLOW, VOLUME, FEED = 1e-3, 1.5e-3, 100.0  # m³/s, m³, and mol/m³ of each reactant
ARRHENIUS, ENERGY = 3.132e6, 43000.0  # the values in IDAES's saponification package


def rate_constant(temperature, arrhenius=ARRHENIUS, energy=ENERGY):
    return arrhenius * np.exp(-energy / (8.314462618 * temperature))


def tank(k, time, feed=FEED):
    """The outlet of a steady, stirred tank with a second-order reaction."""
    return (np.sqrt(1 + 4 * k * time * feed) - 1) / (2 * k * time)


def saponification(unit=CSTR, dynamic=None, **more):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(**(dynamic or {"dynamic": False}))
    m.fs.props = saponification_thermo.SaponificationParameterBlock()
    m.fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(
        property_package=m.fs.props
    )
    m.fs.reactions.arrhenius.set_value(1.5 * ARRHENIUS)
    m.fs.reactor = unit(property_package=m.fs.props, reaction_package=m.fs.reactions, **more)
    return m


def fix_feed(port, temperature=303.0):
    port.flow_vol.fix(FLOW)
    port.temperature.fix(temperature)
    port.pressure.fix(101325)
    port.conc_mol_comp.fix(0)
    port.conc_mol_comp[:, "H2O"].fix(55388)
    for reactant in ("NaOH", "EthylAcetate"):
        port.conc_mol_comp[:, reactant].fix(FEED)


def steady_tank(temperature=303.0):
    m = saponification()
    fix_feed(m.fs.reactor.inlet, temperature)
    m.fs.reactor.volume.fix(VOLUME)
    return m


class Built:
    def __init__(self, build, *arguments):
        self.build, self.arguments = build, arguments

    def get_labeled_model(self):
        return self.build(*self.arguments)


INITIALISERS = {
    "method": lambda unit: (calculate_scaling_factors(unit.model()), unit.initialize()),
    "default object": lambda unit: unit.default_initializer().initialize(unit),
    "triangular": lambda unit: BlockTriangularizationInitializer().initialize(unit),
}


@pytest.mark.parametrize("initialiser", INITIALISERS)
def test_kinetics_in_a_stirred_tank(initialiser):
    def build(temperature, measured):
        m = steady_tank(temperature)
        INITIALISERS[initialiser](m.fs.reactor)
        outlet = m.fs.reactor.outlet.conc_mol_comp[0, "NaOH"]
        assert outlet.value == pytest.approx(tank(1.5 * rate_constant(temperature), 1.5), rel=1e-5)
        pyestim.label_unknowns(m, [m.fs.reactions.arrhenius, m.fs.reactions.energy_activation])
        litre = pyo.units.mol / pyo.units.L
        pyestim.label_outputs(m, outlet, measured / 1000 * litre, sigma=0.05)
        return m

    temperatures = np.array([299.0, 306, 313, 320])
    data = tank(rate_constant(temperatures), 1.5) + np.random.default_rng(0).normal(0, 0.05, 4)
    fit = pyestim.fit(
        [Built(build, *run) for run in zip(temperatures.tolist(), data.tolist(), strict=True)]
    )

    def residuals(p):
        return (tank(rate_constant(temperatures, p[0] * 1e6, p[1] * 1e4), 1.5) - data) / 0.05

    best = least_squares(residuals, [3.0, 4.3], jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    np.testing.assert_allclose(fit.theta, best.x * [1e6, 1e4], rtol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))) * [1e6, 1e4]
    np.testing.assert_allclose(fit.stderr(), errors, rtol=1e-5)


def test_recycle_around_a_stirred_tank_changes_nothing():
    def build():
        m = saponification()
        fs = m.fs
        fs.mixer = Mixer(
            property_package=fs.props,
            inlet_list=["feed", "back"],
            momentum_mixing_type=MomentumMixingType.none,
        )
        fs.splitter = Separator(property_package=fs.props, outlet_list=["product", "back"])
        fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.reactor.inlet)
        fs.reacted = Arc(source=fs.reactor.outlet, destination=fs.splitter.inlet)
        fs.recycle = Arc(source=fs.splitter.back, destination=fs.mixer.back)
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
        fix_feed(fs.mixer.feed)
        fs.mixer.outlet.pressure.fix(101325)
        fs.reactor.volume.fix(VOLUME)
        fs.splitter.split_fraction[0, "back"].fix(0.4)
        propagate_state(destination=fs.mixer.back, source=fs.mixer.feed)
        for unit, stream in ((fs.mixer, fs.mixed), (fs.reactor, fs.reacted)):
            unit.initialize()
            propagate_state(stream)
        fs.splitter.initialize()
        pyestim.label_unknowns(m, fs.reactions.arrhenius)
        pyestim.label_outputs(m, fs.splitter.product.conc_mol_comp[0, "NaOH"], [left - 1, left + 1])
        return m

    left = tank(rate_constant(303), 1.5)
    fit = pyestim.fit(Built(build))
    assert fit.theta.iloc[0] == pytest.approx(ARRHENIUS, rel=1e-7)
    assert fit.models()[0].fs.mixer.back.flow_vol[0].value == pytest.approx(FLOW * 0.4 / 0.6)
    made = fit.predict(lambda m: m.fs.splitter.product.conc_mol_comp[:, "Ethanol"])
    assert made["predicted"].item() == pytest.approx(FEED - left)
    assert made["stderr"].item() == pytest.approx(1)


def starting_tank(data, nfe=None, sigma=0.1):
    m = saponification(dynamic={"dynamic": True, "time_set": [0, 3], "time_units": pyo.units.s})
    if nfe:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=nfe)
    fix_feed(m.fs.reactor.inlet)
    m.fs.reactor.volume.fix(VOLUME)
    first = m.fs.reactor.control_volume.properties_out[0]
    for species in ("NaOH", "EthylAcetate", "SodiumAcetate", "Ethanol"):
        first.conc_mol_comp[species].fix(1)
    first.temperature.fix(303)
    first.flow_vol.fix(FLOW)
    if nfe:
        initialize_by_time_element(m.fs, m.fs.time, solver=get_solver())
    pyestim.label_unknowns(m, m.fs.reactions.arrhenius)
    pyestim.label_outputs(m, m.fs.reactor.outlet.conc_mol_comp[:, "NaOH"], data, sigma=sigma)
    states = m.fs.reactor.control_volume.properties_out
    pyestim.label_outputs(m, states[:].conc_mol_comp["EthylAcetate"], data, sigma=sigma)
    return m


def test_start_up_of_a_tank_is_sampled_through_its_port():
    times, step = np.linspace(0, 3, 7), 0.5
    levels = [1.0]
    for _ in times[1:]:  # An implicit Euler step is a steady tank with a mixed feed.
        share = step / (step + 1.5)
        levels.append(
            tank(rate_constant(303), 1.5 * share, share * FEED + (1 - share) * levels[-1])
        )
    fit = pyestim.fit(Built(lambda: starting_tank(pd.Series(levels, times), 6)), mesh="given")
    assert fit.theta.iloc[0] == pytest.approx(ARRHENIUS, rel=1e-7)
    assert list(fit.residuals["index"]) == [*times, *times]


def assert_flagged_and_refined(run):
    """The data are exact, so the refined estimate is the true one."""
    with pytest.warns(pyestim.PyestimWarning, match="mesh is too coarse"):
        coarse = pyestim.fit(run)
    fit = pyestim.fit(run, mesh="refine")
    error = fit.stderr().iloc[0]
    assert abs(coarse.theta.iloc[0] - ARRHENIUS) > error
    for estimate in (fit.theta.iloc[0], coarse.mesh_error()["refined"].iloc[0]):
        assert estimate == pytest.approx(ARRHENIUS, abs=0.1 * error)
    rows = fit.residuals[fit.residuals["output"] == fit.residuals["output"][0]]
    again = fit.predict(rows["output"][0], at=rows["index"])
    assert list(again["predicted"]) == pytest.approx(list(rows["predicted"]), rel=1e-5)


def test_the_mesh_of_a_dynamic_tank_against_an_integrator():
    times = np.array([0.2, 0.7, 1.3, 2.2, 3.0])

    def rate(t, c):
        return (FEED - c) / 1.5 - rate_constant(303) * c**2

    data = pd.Series(
        solve_ivp(rate, (0, 3), [1.0], t_eval=times, rtol=1e-11, atol=1e-11).y[0], times
    )
    assert_flagged_and_refined(Built(lambda: starting_tank(data, 10)))
    fit = pyestim.fit(Built(lambda: starting_tank(data)))
    assert fit.theta.iloc[0] == pytest.approx(ARRHENIUS, abs=0.1 * fit.stderr().iloc[0])


def tube(places, **mesh):
    m = saponification(PFR, **mesh)
    fix_feed(m.fs.reactor.inlet)
    m.fs.reactor.length.fix(1)
    m.fs.reactor.area.fix(1e-4)
    m.fs.reactor.initialize()
    exact = FEED / (1 + rate_constant(303) * FEED * 0.1 * np.array(places))
    along = m.fs.reactor.control_volume.properties[0, :].conc_mol_comp["NaOH"]
    pyestim.label_unknowns(m, m.fs.reactions.arrhenius)
    pyestim.label_outputs(m, along, pd.Series(exact, places), sigma=0.1)
    return m


def test_the_default_mesh_of_a_tube_against_its_closed_form():
    assert_flagged_and_refined(Built(lambda: tube([0.13, 0.41, 0.77, 1.0])))


def test_profile_along_a_tube_is_sampled_off_the_mesh():
    def build():
        return tube(
            [0.13, 0.41, 0.77],
            transformation_method="dae.collocation",
            transformation_scheme="LAGRANGE-RADAU",
            finite_elements=6,
            collocation_points=4,
        )

    assert pyestim.fit(Built(build)).theta.iloc[0] == pytest.approx(ARRHENIUS, rel=1e-4)


def exchanger(flow_type):
    """Its outlets are those of the effectiveness formula for 6 m², without noise."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.water = water = saponification_thermo.SaponificationParameterBlock()
    sides = {side: {"property_package": water} for side in ("hot_side", "cold_side")}
    m.fs.unit = unit = HeatExchanger1D(**sides, flow_type=flow_type, finite_elements=5)
    unit.length.fix(4)
    unit.area.fix(4)
    unit.heat_transfer_coefficient.fix(700)
    for port, flow, kelvin in ((unit.hot_side_inlet, 1e-3, 320), (unit.cold_side_inlet, 2e-3, 300)):
        fix_feed(port, kelvin)
        port.flow_vol.fix(flow)
    unit.initialize()
    units = 700 * 6 / (1e-3 * pyo.value(water.dens_mol * water.cp_mol))
    share = (1 - np.exp(-1.5 * units)) / 1.5
    if flow_type is HeatExchangerFlowPattern.countercurrent:
        share = (1 - np.exp(-units / 2)) / (1 - np.exp(-units / 2) / 2)
    pyestim.label_unknowns(m, unit.area)
    pyestim.label_outputs(m, unit.hot_side_outlet.temperature[0], 320 - 20 * share, sigma=0.03)
    pyestim.label_outputs(m, unit.cold_side_outlet.temperature[0], 300 + 10 * share, sigma=0.03)
    return pyestim.Experiment(m)


@pytest.mark.parametrize("flow_type", ["cocurrent", "countercurrent"])
def test_both_sides_of_an_exchanger_are_refined_together(flow_type):
    run = exchanger(HeatExchangerFlowPattern[flow_type])
    with pytest.warns(pyestim.PyestimWarning, match="mesh is too coarse"):
        pyestim.fit(run)
    fit = pyestim.fit(run, mesh="refine")
    assert fit.theta.item() == pytest.approx(6, abs=2e-3)
    rows = fit.models()[0].component_data_objects(pyo.Constraint, active=True)
    assert max(abs(row.slack()) for row in rows if row.equality) < 1e-4


def flash(package, temperature, benzene):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.props = package
    m.fs.flash = drum = Flash(property_package=m.fs.props)
    drum.inlet.flow_mol.fix(1)
    drum.inlet.temperature.fix(temperature)
    drum.inlet.pressure.fix(101325)
    drum.inlet.mole_frac_comp[0, "benzene"].fix(benzene)
    drum.inlet.mole_frac_comp[0, "toluene"].fix(1 - benzene)
    drum.heat_duty.fix(0)
    drum.deltaP.fix(0)
    return m


def vapour_pressures(temperature, benzene_a=-6.98273):
    """Wagner's equation for benzene and toluene (Reid, Prausnitz and Poling 1987)."""
    critical = np.array([562.2, 591.8])
    terms = [[benzene_a, 1.33213, -2.62863, -3.33399], [-7.28607, 1.38091, -2.83433, -2.79168]]
    x = 1 - temperature / critical
    return [48.9e5, 41e5] * np.exp((terms * x[:, None] ** [1, 1.5, 3, 6]).sum(axis=1) / (1 - x))


def test_vapour_pressure_in_a_modular_package():
    def build():
        m = flash(GenericParameterBlock(**configuration), 368, 0.5)
        m.fs.flash.default_initializer().initialize(m.fs.flash)
        pyestim.label_unknowns(m, m.fs.props.benzene.pressure_sat_comp_coeff_A)
        fraction = m.fs.flash.liq_outlet.mole_frac_comp[:, "benzene"]
        pyestim.label_outputs(m, fraction, {0: liquid}, sigma=0.01)
        return m

    light, heavy = vapour_pressures(368, -6.9)
    liquid = (101325 - heavy) / (light - heavy)
    assert pyestim.fit(Built(build)).theta.iloc[0] == pytest.approx(-6.9, rel=1e-6)


@pytest.mark.parametrize("benzene", [0.25, 0.4, 0.6])
def test_initialisation_recovers_from_the_packages_crude_guesses(benzene, caplog):
    package = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="NRTL")
    temperature = 384 - 31 * benzene
    m = flash(package, temperature, benzene)
    m.fs.props.tau.fix(0)
    m.fs.props.alpha.fix(0.3)
    with caplog.at_level(logging.WARNING, "pyomo"):
        m.fs.flash.initialize()
    assert "did not reach" not in caplog.text
    light, heavy = vapour_pressures(temperature)
    liquid = pyo.value(m.fs.flash.liq_outlet.mole_frac_comp[0, "benzene"])
    assert liquid == pytest.approx((101325 - heavy) / (light - heavy), rel=1e-4)


def nrtl_products(temperature, forward, backward):
    """The benzene fractions of a liquid and a vapour in equilibrium at one atmosphere."""

    def partial_pressures(x):
        fractions, tau = np.array([x, 1 - x]), np.array([forward, backward])
        g = np.exp(-0.3 * tau)
        mixed = fractions + fractions[::-1] * g[::-1]
        logs = tau[::-1] * (g[::-1] / mixed) ** 2 + tau * g / mixed[::-1] ** 2
        return fractions * np.exp(fractions[::-1] ** 2 * logs) * vapour_pressures(temperature)

    x = brentq(lambda x: partial_pressures(x).sum() - 101325, 0, 1, xtol=1e-15)
    return x, partial_pressures(x)[0] / 101325


def test_flash_example_against_nrtl_written_out():
    example = runpy.run_path(str(ROOT / "examples" / "idaes_flash.py"))
    data = example["simulated_data"](runs=8)
    fit = pyestim.fit(example["experiments"](data))

    def residuals(tau):
        predicted = [nrtl_products(temperature, *tau) for temperature in data["temperature"]]
        return (predicted - data[["liquid", "vapour"]].to_numpy()).ravel() / example["SIGMA"]

    best = least_squares(residuals, [-0.9, 1.4], jac="3-point", xtol=1e-12, ftol=1e-12)
    np.testing.assert_allclose(fit.theta, best.x, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance(), np.linalg.inv(best.jac.T @ best.jac), rtol=1e-3)
    for end in fit.intervals("profile").iloc[0][["lower", "upper"]]:
        held = least_squares(lambda other, end=end: residuals([end, *other]), [1.4])
        assert 2 * (held.cost - best.cost) == pytest.approx(3.841459, rel=5e-3)


def test_structural_singularity_names_its_variables_and_constraints():
    m = steady_tank()
    m.fs.reactor.inlet.pressure.unfix()  # The degrees of freedom still add up to zero.
    m.fs.reactor.outlet.conc_mol_comp[0, "Ethanol"].fix(50)
    pyestim.label_unknowns(m, m.fs.reactions.arrhenius)
    pyestim.label_outputs(m, m.fs.reactor.outlet.conc_mol_comp[0, "NaOH"], [20, 21])
    with pytest.raises(pyestim.ModelError, match=r"'tank'.*over-specified") as caught:
        pyestim.fit(pyestim.Experiment(m, "tank"))
    assert "fs.reactor.control_volume.material_balances[0.0,Liq,Ethanol]" in str(caught.value)
    assert "fs.reactor.control_volume.rate_reaction_" in str(caught.value)
    assert "pressure_balance" not in str(caught.value)


def test_idaes_may_be_imported_and_configured_inside_get_labeled_model():
    printed = run_script("""
        import sys
        import pyomo.environ as pyo
        import pyestim

        class Run:
            def get_labeled_model(self):
                print("idaes" in sys.modules)
                import idaes.core.solvers as solvers
                solvers.use_idaes_solver_configuration_defaults()
                m = pyo.ConcreteModel()
                m.k, m.y = pyo.Param(initialize=4, mutable=True), pyo.Var(initialize=1)
                m.law = pyo.Constraint(expr=m.y**2 == m.k)
                for solver in (solvers.get_solver(), pyo.SolverFactory("ipopt")):
                    solver.solve(m)
                    print(round(m.y.value, 4), solver.options["max_iter"])
                pyestim.label_unknowns(m, m.k)
                pyestim.label_outputs(m, m.y, [2.9, 3.1])
                return m

        pyestim.fit([Run(), Run()])
        print(type(pyo.SolverFactory("ipopt")).__name__)
    """)
    assert printed == ["False", "2.0 200", "2.0 200", "True", "2.0 200", "2.0 200", "IPOPT"]


def fit_mistaken_tank(mistake):
    def build():
        m = steady_tank()
        INITIALISERS["method"](m.fs.reactor)
        mistake(m.fs.reactor)
        pyestim.label_unknowns(m, [m.fs.reactions.arrhenius])
        pyestim.label_outputs(m, m.fs.reactor.outlet.conc_mol_comp[0, "NaOH"], 20.0, sigma=0.1)
        return m

    return pyestim.fit([Built(build)])


def test_a_volume_left_unfixed_is_named():
    fit = fit_mistaken_tank(lambda unit: unit.volume.unfix())
    (found,) = (d for d in fit.diagnostics if d.kind == "free_variables")
    assert "be fs.reactor.control_volume.volume[0.0]" in found.message


def test_a_fixed_outlet_is_among_those_to_unfix():
    with pytest.raises(
        pyestim.ModelError, match=r"unfix one of.*out\[0.0\].conc_mol_comp\[Ethanol"
    ):
        fit_mistaken_tank(lambda unit: unit.outlet.conc_mol_comp[0, "Ethanol"].fix(50))
