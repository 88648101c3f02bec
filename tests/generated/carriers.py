"""The components that can carry an input into the equations, and the ways to read them."""

import pandas as pd
import pyomo.environ as pyo

import pyestim

from .inputs import JOINED

SCHEDULES = ("scheduled Var", "scheduled Param")
# What the equations may do with each. An immutable Param gives a bare number, as inline code does.
SYMBOL, VALUE, ATTRIBUTE = "as it is", "pyo.value", ".value"
READINGS = {
    "inline": (SYMBOL,),
    "Param, initialize": (SYMBOL, VALUE),
    "Param, default": (SYMBOL, VALUE),
    "mutable Param, initialize": (SYMBOL, VALUE, ATTRIBUTE),
    "mutable Param, default": (SYMBOL, VALUE, ATTRIBUTE),
    "Param from a Param": (SYMBOL, VALUE, ATTRIBUTE),
    "fixed Var": (SYMBOL, VALUE, ATTRIBUTE),
    "Expression": (SYMBOL, VALUE),
    "Block, argument": (SYMBOL, VALUE, ATTRIBUTE),
    "Block, index()": (SYMBOL, VALUE, ATTRIBUTE),
    "Constraint": (SYMBOL,),
    "scheduled Var": (SYMBOL, VALUE, ATTRIBUTE),
    "scheduled Param": (SYMBOL, VALUE, ATTRIBUTE),
}
BARE_NUMBERS = ("inline", "Param, initialize", "Param, default")


def add_input(m, style, signal, rule):
    """Add the carrier to the model, and return the function (m, t) by which equations read it."""
    carrier = style.carrier
    if carrier == "inline":
        return rule

    def evaluated(m, t):
        return pyo.value(rule(m, t))

    number = evaluated if style.formula.startswith("pyo.") else rule
    if carrier in SCHEDULES:
        first = float(signal.at(signal.clock.start))
        if carrier == "scheduled Var":
            m.u = pyo.Var(m.t, initialize=first)
        else:
            m.u = pyo.Param(m.t, default=first, mutable=True)
        add_schedule(m, style, signal)
    elif carrier == "Param from a Param":
        m.setpoint = pyo.Param(m.t, initialize=lambda m, t: number(m, t) / 4)
        m.u = pyo.Param(m.t, initialize=lambda m, t: 4 * m.setpoint[t], mutable=True)
    elif "Param" in carrier:
        keyword = carrier.split(", ")[1]
        m.u = pyo.Param(m.t, mutable=carrier.startswith("mutable"), **{keyword: number})
    elif carrier == "fixed Var":
        m.u = pyo.Var(m.t, initialize=number)
    elif carrier == "Expression":
        m.u = pyo.Expression(m.t, rule=rule)
    elif carrier == "Constraint":
        m.u = pyo.Var(m.t, initialize=signal.low)
        m.programme = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == rule(m, t))
    else:

        @m.Block(m.t)
        def inlet(b, t):
            time = t if carrier == "Block, argument" else b.index()
            b.u = pyo.Param(initialize=number(b.model(), time), mutable=True)

    in_block, reading = carrier.startswith("Block"), style.reading

    def read(m, t):
        u = m.inlet[t].u if in_block else m.u[t]
        if reading == VALUE:
            return pyo.value(u)
        return u.value if reading == ATTRIBUTE else u

    return read


def add_schedule(m, style, signal):
    values = dict(zip(map(signal.clock.in_model, signal.times), signal.levels, strict=True))
    if style.numbers.startswith("DataFrame"):
        values = pd.Series(values)
    pyestim.schedule(m.u, values, "linear" if signal.shape in JOINED else "step")


def finish_input(m, style):
    """Pyomo initialises the new points of a Var but leaves them free, so fixing comes last."""
    if style.carrier == "fixed Var":
        m.u.fix()
