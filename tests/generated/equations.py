"""The differential equations, in terms that serve NumPy and Pyomo alike.

In each formula `x` holds the states by name, `k` the parameters, `u` is the input and `r` the rate
of the first reaction.
"""

from collections.abc import Callable
from dataclasses import dataclass

ROOM_TEMPERATURE = 300.0
ACTIVATION = 6000.0  # E / R, in kelvin
FEED_CONCENTRATION = 2.0
KINDS = ("chain", "second order", "Michaelis-Menten", "Arrhenius", "fed-batch")


@dataclass(frozen=True)
class Equations:
    role: str  # of the input: "feed", "factor", "temperature" or "flow"
    initial: dict
    truth: dict
    law: Callable  # (x, k, u, exp) -> the rate, before any factor

    def rate(self, x, k, u, exp):
        rate = self.law(x, k, u, exp)
        return u * rate if self.role == "factor" else rate

    def slope(self, state, x, k, u, r):
        if state == "V":
            return u
        if state == "A":
            change = u - r if self.role == "feed" else -r
        elif state == "B":
            change = r - k["k2"] * x["B"]
        else:
            change = k["k2"] * x["B"] - k["k3"] * x["C"]
        if self.role == "flow":
            change += u / x["V"] * ((FEED_CONCENTRATION if state == "A" else 0) - x[state])
        return change


def first_order(x, k, u, exp):
    return k["k1"] * x["A"]


def second_order(x, k, u, exp):
    return k["k1"] * x["A"] ** 2


def michaelis_menten(x, k, u, exp):
    return k["k1"] * x["A"] / (k["K"] + x["A"])


def arrhenius(x, k, u, exp):
    return k["k1"] * exp(-k["E"] * (1 / u - 1 / ROOM_TEMPERATURE)) * x["A"]


def draw_equations(random, kind, horizon):
    """The rates suit the horizon, so that every state moves during the run."""
    states = "ABC"[: random.randint(1, 3)]
    initial = {state: 1.0 if state == "A" else random.choice([0.0, 0.0, 0.1]) for state in states}
    role, law, more = random.choice(["feed", "factor"]), first_order, {}
    if kind == "second order":
        law = second_order
    elif kind == "Michaelis-Menten":
        law, more = michaelis_menten, {"K": random.uniform(0.4, 0.9)}
    elif kind == "Arrhenius":
        role, law, more = "temperature", arrhenius, {"E": ACTIVATION}
    elif kind == "fed-batch":
        role, states = "flow", states[:2]
        initial = {state: initial[state] for state in states} | {"V": 1.0}
    ranges = {"k1": (2.5, 3.5), "k2": (1.2, 2.2), "k3": (0.6, 1.2)}
    rates = {name: random.uniform(*ranges[name]) / horizon for name in list(ranges)[: len(states)]}
    return Equations(role, initial, rates | more, law)
