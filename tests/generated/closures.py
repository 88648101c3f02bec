"""The ways in which an input's rule gets hold of the settings of its run.

Each takes a formula and returns `rule_for(settings)`, which is called just before a run is built.
"""

from functools import partial
from types import SimpleNamespace

current_settings = None


def own_closure(formula):
    return lambda settings: lambda m, t: formula(t, settings)


def default_argument(formula):
    return lambda settings: lambda m, t, s=settings: formula(t, s)


def partial_function(formula):
    def rule(settings, m, t):
        return formula(t, settings)

    return lambda settings: partial(rule, settings)


class Programme:
    def __init__(self, formula, settings):
        self.formula, self.settings = formula, settings

    def __call__(self, m, t):
        return self.formula(t, self.settings)


def callable_object(formula):
    return partial(Programme, formula)


def loop_variable(formula):
    """All the rules share one cell, as do those made in a loop within a function."""
    current = None

    def rule_for(settings):
        nonlocal current
        current = settings
        return lambda m, t: formula(t, current)

    return rule_for


def global_variable(formula):
    """As in a loop at the top of a script or a notebook."""

    def rule_for(settings):
        global current_settings
        current_settings = settings
        return lambda m, t: formula(t, current_settings)

    return rule_for


def updated_dict(formula):
    shared = {}

    def rule_for(settings):
        shared.update(vars(settings))
        return lambda m, t: formula(t, SimpleNamespace(**shared))

    return rule_for


def updated_object(formula):
    shared = SimpleNamespace()

    def rule_for(settings):
        vars(shared).update(vars(settings))
        return lambda m, t: formula(t, shared)

    return rule_for


def mutable_params(formula):
    """The settings are Params of the model, under the same names."""
    return lambda settings: lambda m, t: formula(t, m)


LASTING = {
    "own closure": own_closure,
    "default argument": default_argument,
    "functools.partial": partial_function,
    "callable object": callable_object,
}
OVERWRITTEN = {
    "loop variable": loop_variable,
    "global variable": global_variable,
    "updated dict": updated_dict,
    "updated object": updated_object,
}
CLOSURES = LASTING | OVERWRITTEN | {"mutable Params": mutable_params}
