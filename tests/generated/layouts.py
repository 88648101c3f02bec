"""The ways to arrange the states of a model, and its parameters."""

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar

LAYOUTS = (
    "a Var each",
    "time first",
    "species first",
    "References to slices",
    "a block per species",
    "a block per time",
)
INDEXED_BY_SPECIES = ("time first", "species first")
PARAMETERS = ("Vars", "fixed Vars", "mutable Params", "indexed Var")


def add_states(unit, time, layout, initial, bounds):
    """`unit` is the model or a block of it."""
    if layout == "a block per species":

        @unit.Block(list(initial))
        def species(b, state):
            b.c = pyo.Var(time, initialize=initial[state], bounds=bounds)
            b.dc = DerivativeVar(b.c, wrt=time)

    elif layout == "a block per time":

        @unit.Block(time)
        def properties(b, t):
            for state, value in initial.items():
                b.add_component(state, pyo.Var(initialize=value, bounds=bounds))

        for state in initial:
            unit.add_component(state, pyo.Reference(unit.properties[:].component(state)))
            unit.add_component(f"d{state}", DerivativeVar(unit.component(state), wrt=time))
    elif layout == "a Var each":
        for state, value in initial.items():
            unit.add_component(state, pyo.Var(time, initialize=value, bounds=bounds))
            unit.add_component(f"d{state}", DerivativeVar(unit.component(state), wrt=time))
    else:
        unit.species = pyo.Set(initialize=list(initial))
        sets = (unit.species, time) if layout == "species first" else (time, unit.species)
        unit.c = pyo.Var(*sets, initialize=1.0, bounds=bounds)
        unit.dc = DerivativeVar(unit.c, wrt=time)
        if layout == "References to slices":
            for state in initial:
                unit.add_component(state, pyo.Reference(unit.c[:, state]))


def state_at(unit, layout, state, t):
    """With `slice(None)` for `t`, this is the whole trajectory."""
    if layout == "a block per species":
        return unit.species[state].c[t]
    if layout in INDEXED_BY_SPECIES:
        return unit.c[t, state] if layout == "time first" else unit.c[state, t]
    return unit.component(state)[t]


def derivative_at(unit, layout, state, t):
    if layout == "a block per species":
        return unit.species[state].dc[t]
    if layout in ("a Var each", "a block per time"):
        return unit.component(f"d{state}")[t]
    return unit.dc[state, t] if layout == "species first" else unit.dc[t, state]


def trajectory_name(style, state):
    names = {
        "time first": f"c[*,{state}]",
        "species first": f"c[{state},*]",
        "References to slices": f"c[*,{state}]",
        "a block per species": f"species[{state}].c[*]",
    }
    return ("reactor." if style.sub_block else "") + names.get(style.layout, f"{state}[*]")


def add_parameters(m, form, values, unknowns):
    if form == "indexed Var":
        m.k = pyo.Var(list(values), initialize=values, bounds=(0, None))
    for name, value in values.items():
        if form == "mutable Params":
            m.add_component(name, pyo.Param(initialize=value, mutable=True))
            continue
        if form != "indexed Var":
            m.add_component(name, pyo.Var(initialize=value, bounds=(0, None)))
        if form == "fixed Vars" or name not in unknowns:
            m.find_component(parameter_name(form, name)).fix()


def parameter_name(form, name):
    return f"k[{name}]" if form == "indexed Var" else name


def parameter_of(m, form, name):
    return m.k[name] if form == "indexed Var" else m.component(name)
