"""Write a case as Pyomo models, in its style, and hand them over as experiments."""

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyestim

from . import layouts
from .carriers import SCHEDULES, add_input, finish_input
from .closures import CLOSURES
from .formulas import formula_of, settings_of


class Run(pyestim.Experiment):
    """Builds its model whenever it is asked for it."""

    def __init__(self, case, answer, number, formula, rule_for):
        super().__init__()
        self.case, self.answer, self.number = case, answer, number
        self.formula, self.rule_for = formula, rule_for
        self.settings = settings_of(case.inputs[number], case.style.numbers)

    def input_rule(self, m, t):
        return self.formula(t, self.settings)

    def get_labeled_model(self):
        rule = self.rule_for(self.settings) if self.rule_for else self.input_rule
        unknowns = self.answer.unknowns
        m = build(self.case, self.case.inputs[self.number], self.settings, rule, unknowns)
        label(m, self.case, unknowns, self.answer.data[self.number], self.answer.sigma)
        return m


class BuiltRun(Run):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.built = super().get_labeled_model()

    def get_labeled_model(self):
        return self.built


def experiments(case, answer):
    style, formula, rule_for = case.style, None, None
    if style.carrier not in SCHEDULES:
        formula = formula_of(case.inputs[0].shape, style.formula, case.clock.scale)
        rule_for = None if style.closure == "bound method" else CLOSURES[style.closure](formula)
    kind = BuiltRun if style.experiment == "built in __init__" else Run
    runs = [kind(case, answer, n, formula, rule_for) for n in range(len(case.inputs))]
    if style.experiment == "Experiment(m)":
        return [pyestim.Experiment(run.get_labeled_model()) for run in runs]
    return runs


def build(case, signal, settings, rule, unknowns):
    style, clock, equations = case.style, case.clock, case.equations
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(clock.start, clock.end), initialize=inner_points(case, signal))
    if style.closure == "mutable Params":
        for name in ("low", "high", *signal.marks):
            m.add_component(name, pyo.Param(initialize=getattr(settings, name), mutable=True))
    values = equations.truth | {name: case.guesses[name] for name in unknowns}
    layouts.add_parameters(m, style.parameters, values, unknowns)
    read_input = add_input(m, style, signal, rule)
    if style.sub_block:
        m.reactor = pyo.Block()
    bounds = (0, None) if style.bounded else None
    layouts.add_states(unit_of(m), m.t, style.layout, equations.initial, bounds)
    balance = balance_rule(m, style, equations, clock, read_input)
    if style.declaration == "ConstraintList":
        discretise(m, style)
        list_balances(m, equations.initial, balance)
    else:
        declare_balances(m, style, list(equations.initial), balance)
        discretise(m, style)
    add_initial_conditions(m, style, equations.initial)
    finish_input(m, style)
    return m


def unit_of(m):
    return m if m.component("reactor") is None else m.reactor


def inner_points(case, signal):
    choice, points = case.style.points, set()
    if "samples" in choice:
        points.update(case.times)
    if "breaks" in choice:
        points.update(signal.breaks())
    if choice == "a few":
        points.update(case.times[1:-1:3])
    return sorted(points)


def first_point_test(skip, clock):
    start, tolerance = clock.start, 1e-9
    return {
        None: lambda m, t: False,
        "t == m.t.first()": lambda m, t: t == m.t.first(),
        "t == the start": lambda m, t: t == start,
        "a tolerance": lambda m, t: abs(t - start) < tolerance,
        "m.t.ord(t) == 1": lambda m, t: m.t.ord(t) == 1,
    }[skip]


def balance_rule(m, style, equations, clock, read_input):
    """Add the rate if it has a component, and return the rule of a state's balance."""
    is_first = first_point_test(style.skip, clock)

    def terms(m, t):
        x = {s: layouts.state_at(unit_of(m), style.layout, s, t) for s in equations.initial}
        k = {name: layouts.parameter_of(m, style.parameters, name) for name in equations.truth}
        return x, k, read_input(m, t)

    def rate(b, t):
        return equations.rate(*terms(b.model(), t), pyo.exp)

    unit = unit_of(m)
    if style.rate == "Expression":
        unit.r = pyo.Expression(m.t, rule=rate)
    elif style.rate == "algebraic Var":
        unit.r = pyo.Var(m.t, initialize=0)
        unit.rate_law = pyo.Constraint(m.t, rule=lambda b, t: b.r[t] == rate(b, t))

    def balance(b, t, state):
        m = b.model()
        x, k, u = terms(m, t)
        if is_first(m, t):
            if style.initial == "in the rule":
                return x[state] == equations.initial[state]
            return pyo.Constraint.Skip
        r = rate(b, t) if style.rate == "inline" else unit_of(m).r[t]
        derivative = layouts.derivative_at(unit_of(m), style.layout, state, t)
        return derivative == equations.slope(state, x, k, u, r)

    return balance


def declare_balances(m, style, states, balance):
    unit, declaration = unit_of(m), style.declaration
    if declaration == "a block per time":

        @unit.Block(m.t)
        def balances(b, t):
            b.of = pyo.Constraint(states, rule=lambda b, state: balance(b, t, state))

    elif style.layout == "time first":
        declare(unit, "balance", declaration, (m.t, unit.species), balance)
    elif style.layout == "species first":

        def swapped(b, state, t):
            return balance(b, t, state)

        declare(unit, "balance", declaration, (unit.species, m.t), swapped)
    else:
        for state in states:

            def of_state(b, t, state=state):
                return balance(b, t, state)

            host = unit.species[state] if style.layout == "a block per species" else unit
            declare(host, f"balance_{state}", declaration, (m.t,), of_state)


def declare(block, name, declaration, sets, rule):
    if declaration == "decorator":
        rule.__name__ = name  # A decorator names the component after the function.
        block.Constraint(*sets)(rule)
    elif declaration == "rule=":
        block.add_component(name, pyo.Constraint(*sets, rule=rule))
    elif len(sets) == 1:
        block.add_component(name, pyo.Constraint(*sets, rule=lambda b, t: rule(b, t)))
    else:
        block.add_component(name, pyo.Constraint(*sets, rule=lambda b, i, j: rule(b, i, j)))


def list_balances(m, states, balance):
    unit = unit_of(m)
    unit.balances = pyo.ConstraintList()
    for t in m.t:
        for state in states:
            equation = balance(unit, t, state)
            if equation is not pyo.Constraint.Skip:
                unit.balances.add(equation)


def add_initial_conditions(m, style, initial):
    def first(b, state):
        return layouts.state_at(b, style.layout, state, b.model().t.first())

    unit = unit_of(m)
    if style.initial == "fix":
        for state, value in initial.items():
            first(unit, state).fix(value)
    elif style.initial == "Constraint":
        unit.start = pyo.Constraint(list(initial), rule=lambda b, s: first(b, s) == initial[s])


def discretise(m, style):
    if style.scheme is None:
        return
    name, more = ("collocation", {"ncp": 3}) if "-" in style.scheme else ("finite_difference", {})
    elements = max(style.elements, len(m.t) - 1)
    transformation = pyo.TransformationFactory(f"dae.{name}")
    transformation.apply_to(m, wrt=m.t, nfe=elements, scheme=style.scheme, **more)


def label(m, case, unknowns, data, sigma):
    style, unit = case.style, unit_of(m)
    parameters = [layouts.parameter_of(m, style.parameters, name) for name in unknowns]
    measured = zip(case.equations.initial, data, strict=True)
    if style.labels == "label_*":
        pyestim.label_unknowns(m, parameters)
        for state, values in measured:
            trajectory = layouts.state_at(unit, style.layout, state, slice(None))
            pyestim.label_outputs(m, trajectory, pd.Series(values, case.times), sigma=sigma)
        return
    for name in ("unknown_parameters", "experiment_outputs", "measurement_error"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.LOCAL))
    m.unknown_parameters.update((each, pyo.ComponentUID(each)) for each in parameters)
    for state, values in measured:
        for t, value in zip(case.times, values, strict=True):
            sample = layouts.state_at(unit, style.layout, state, t)
            m.experiment_outputs[sample], m.measurement_error[sample] = float(value), sigma
