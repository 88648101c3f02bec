"""Turns a PEtab problem without events into Pyomo experiments. It needs petab and sbmlmath.

The problems are from Benchmarking-Initiative/Benchmark-Models-PEtab. The σ of the measurements are
held at their published values, so every tool minimises the same S.
"""

import itertools
import os
import sys
from pathlib import Path

import libsbml
import numpy as np
import petab.v1 as petab
import pyomo.environ as pyo
import sympy
from petab.v1.math import sympify_petab
from pyomo.dae import ContinuousSet, DerivativeVar
from sbmlmath import TimeSymbol, sbml_math_to_sympy
from scipy import linalg

import pyestim

TIME = sympy.Symbol("time")


def plain(expression):
    """With symbols that are equal whenever their names are."""
    expression = sympy.sympify(expression)
    symbols = expression.free_symbols
    names = {s: TIME if isinstance(s, TimeSymbol) else sympy.Symbol(s.name) for s in symbols}
    return expression.xreplace(names)


def expanded(expression, definitions):
    while expression.free_symbols & definitions.keys():
        expression = expression.xreplace(definitions)
    return expression


def number_or_name(text):
    try:
        return sympy.Float(float(text))
    except ValueError:
        return sympy.Symbol(text)


def with_functions_expanded(sbml):
    document, conversion = sbml.getSBMLDocument(), libsbml.ConversionProperties()
    conversion.addOption("expandFunctionDefinitions", True)
    document.convert(conversion)
    return document


def as_function(expressions, symbols):
    functions = {"exp": pyo.exp, "log": pyo.log, "sqrt": pyo.sqrt}
    return sympy.lambdify(symbols, expressions, [functions], cse=True)


class PublishedProblem:
    """One problem: its estimated parameters, their bounds and published optimum, and its runs."""

    def __init__(self, name):
        found = list((Path(os.environ.get("PYESTIM_DATA", "")) / "petab").glob(f"{name}*/*.yaml"))
        if not found:
            sys.exit(f"Set PYESTIM_DATA to a folder whose petab/ has the problem {name}.")
        config = petab.load_yaml(found[0])
        config["problems"][0].pop("visualization_files", None)
        self.name, self.files = name, petab.Problem.from_yaml(config, str(found[0].parent))
        table, sbml = self.files.parameter_df, self.files.model.sbml_model
        self.nominal = {sympy.Symbol(k): sympy.Float(v) for k, v in table.nominalValue.items()}
        self._read_reactions(with_functions_expanded(sbml).getModel())
        estimated = {sympy.Symbol(name) for name in table.index[table.estimate == 1]}
        self.constants |= {k: v for k, v in self.nominal.items() if k not in estimated}
        self.constants = {k: v for k, v in self.constants.items() if k not in estimated}
        rows = self.files.measurement_df.assign(
            before=self.files.measurement_df.get("preequilibrationConditionId")
        ).fillna({"before": ""})
        self.runs = {
            name: self._run(before, name, of_run)
            for (before, name), of_run in rows.groupby(["before", "simulationConditionId"])
        }
        used = set().union(*(run["parameters"] for run in self.runs.values()))
        table = table.loc[[name for name in table.index if sympy.Symbol(name) in used]]
        self.bounds = {k: (row.lowerBound, row.upperBound) for k, row in table.iterrows()}
        self.published = table.nominalValue.clip(table.lowerBound, table.upperBound)
        self.log_scale = list(table.index[table.parameterScale != "lin"])

    def _read_reactions(self, sbml):
        def math(element):
            return plain(sbml_math_to_sympy(element, ignore_units=True, evaluate=True))

        self.constants = {
            sympy.Symbol(each.getId()): sympy.Float(value(each))
            for elements, value in (
                (sbml.getListOfParameters(), lambda p: p.getValue()),
                (sbml.getListOfCompartments(), lambda c: c.getSize()),
                (sbml.getListOfSpecies(), lambda s: s.getInitialConcentration()),
            )
            for each in elements
        }
        for species in sbml.getListOfSpecies():
            if species.isSetInitialAmount():
                volume = sympy.Symbol(species.getCompartment())
                self.constants[sympy.Symbol(species.getId())] = species.getInitialAmount() / volume
        for assignment in sbml.getListOfInitialAssignments():
            self.constants[sympy.Symbol(assignment.getSymbol())] = math(assignment)
        for rule in sbml.getListOfRules():
            self.constants[sympy.Symbol(rule.getVariable())] = math(rule)
        self.rates = {}
        for reaction in sbml.getListOfReactions():
            flux = math(reaction.getKineticLaw())
            sides = ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()))
            for sign, participants in sides:
                for each in participants:
                    species = sbml.getSpecies(each.getSpecies())
                    count = each.getStoichiometry() if each.isSetStoichiometry() else 1
                    change = sign * count * flux / sympy.Symbol(species.getCompartment())
                    state = sympy.Symbol(species.getId())
                    self.rates[state] = self.rates.get(state, 0) + change

    def _condition(self, name):
        """The definitions of all but the states, the states' first values, and their rates."""
        row = self.files.condition_df.loc[name].drop("conditionName", errors="ignore").dropna()
        known = self.constants | {sympy.Symbol(k): number_or_name(v) for k, v in row.items()}
        known = {symbol: value for symbol, value in known.items() if symbol != value}
        initial = [expanded(state, known).xreplace({TIME: 0}) for state in self.rates]
        known = {symbol: value for symbol, value in known.items() if symbol not in self.rates}
        return known, initial, [expanded(rate, known) for rate in self.rates.values()]

    def _run(self, before, name, rows):
        known, initial, rates = self._condition(name)
        steady = None
        if before:
            _, initial, steady = self._condition(before)
        formulas, sigmas = [], []
        for _, row in rows.iterrows():
            observable, given = self.files.observable_df.loc[row.observableId], {}
            for kind in ("observable", "noise"):
                values = petab.split_parameter_replacement_list(row.get(f"{kind}Parameters"))
                for k, value in enumerate(values, 1):
                    symbol = sympy.Symbol(f"{kind}Parameter{k}_{row.observableId}")
                    given[symbol] = number_or_name(value)
            formula, sigma = (
                expanded(plain(sympify_petab(observable[column])), known | given)
                for column in ("observableFormula", "noiseFormula")
            )
            formulas.append(formula)
            sigmas.append(float(sigma.xreplace(self.nominal)))
        every = [*initial, *rates, *(steady or []), *formulas]
        symbols = set().union(*(sympy.sympify(e).free_symbols for e in every))
        parameters = sorted(symbols - {TIME, *self.rates}, key=str)
        arguments = [TIME, *self.rates, *parameters]
        return {
            "parameters": parameters,
            "rows": rows.assign(sigma=sigmas, formula=formulas),
            "outputs": {f: as_function(f, arguments) for f in set(formulas)},
            "initial": as_function(initial, parameters),
            "rates": as_function(rates, arguments),
            "steady": steady and as_function(steady, arguments),
        }

    def experiments(self, parts, graded):
        """Each interval between samples has `parts` Radau elements, and the first `graded` more."""
        return [
            pyestim.Experiment(self._model(run, parts, graded), name=name)
            for name, run in self.runs.items()
        ]

    def _model(self, run, parts, graded):
        intervals = itertools.pairwise(sorted({0.0, *run["rows"].time}))
        edges = sorted({t for ends in intervals for t in np.linspace(*ends, parts + 1).tolist()})
        edges += [edges[1] / 3**k for k in range(1, graded + 1)]
        m, species = pyo.ConcreteModel(), range(len(self.rates))
        for name in map(str, run["parameters"]):
            m.add_component(
                name, pyo.Var(initialize=self.published[name], bounds=self.bounds[name])
            )
        k = [m.component(str(name)) for name in run["parameters"]]
        first = run["initial"](*k)
        m.t = ContinuousSet(initialize=sorted(edges))
        m.x = pyo.Var(m.t, species, initialize=lambda m, t, i: pyo.value(first[i]))
        m.dx = DerivativeVar(m.x, wrt=m.t)

        def at(t):
            return (t, *(m.x[t, i] for i in species), *k)

        m.balance = pyo.Constraint(
            m.t, species, rule=lambda m, t, i: m.dx[t, i] == run["rates"](*at(t))[i]
        )
        m.start = pyo.ConstraintList()
        if run["steady"]:
            for equation in self._steady_state(run["steady"], at(0), first):
                m.start.add(equation == 0)
        else:
            for i in species:
                m.start.add(m.x[0, i] == first[i])
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=len(edges) - 1, ncp=3)
        rows = list(run["rows"].itertuples())
        m.y = pyo.Expression(
            range(len(rows)), rule=lambda m, j: run["outputs"][rows[j].formula](*at(rows[j].time))
        )
        pyestim.label_unknowns(m, k)
        for j, row in enumerate(rows):
            pyestim.label_outputs(m, m.y[j], row.measurement, row.sigma, name=row.observableId)
        return m

    @staticmethod
    def _steady_state(rates, arguments, first):
        """Rates of zero, with one of them replaced by each amount that they conserve."""
        random, count = np.random.default_rng(0), len(first)
        samples = [rates(*random.uniform(1, 2, len(arguments))) for _ in range(3 * count)]
        conserved = linalg.null_space(np.array(samples, dtype=float), rcond=1e-10)
        replaced = linalg.qr(conserved.T, pivoting=True)[2][: conserved.shape[1]]
        gained = [x - x0 for x, x0 in zip(arguments[1:], first, strict=False)]
        equations = [rate for i, rate in enumerate(rates(*arguments)) if i not in replaced]
        return equations + [pyo.sum_product(law.tolist(), gained, index=range(count))
                            for law in conserved.T]  # fmt: skip
