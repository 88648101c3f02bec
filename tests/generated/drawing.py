"""From a seed to a case: what the model is, and how it is written.

Choices are independent, except where a combination would not mean the equations that the reference
integrates.
"""

from dataclasses import dataclass
from random import Random

from .carriers import BARE_NUMBERS, READINGS, SCHEDULES, SYMBOL
from .closures import LASTING, OVERWRITTEN
from .equations import KINDS, Equations, draw_equations
from .formulas import FORMULAS, NUMBERS
from .inputs import SHAPES, SMOOTH, Clock, draw_clock, draw_input
from .layouts import LAYOUTS, PARAMETERS

SCHEMES = ("BACKWARD", "FORWARD", "CENTRAL", "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE")
FIRST_POINT_TESTS = ("t == m.t.first()", "t == the start", "a tolerance", "m.t.ord(t) == 1")


@dataclass(frozen=True)
class Style:
    """How a model is written. None of this changes its answer."""

    formula: str
    numbers: str
    closure: str
    carrier: str
    reading: str
    layout: str
    sub_block: bool
    bounded: bool
    parameters: str
    rate: str
    declaration: str
    skip: str | None
    initial: str
    points: str
    scheme: str | None
    elements: int
    labels: str
    experiment: str


@dataclass(frozen=True)
class Case:
    seed: int
    kind: str
    equations: Equations
    clock: Clock
    inputs: tuple  # one for each run
    times: tuple  # of the samples
    guesses: dict  # for the parameters that are estimated, if the data determine them
    style: Style

    def __str__(self):
        model = {
            "equations": self.kind,
            "states": "".join(self.equations.initial),
            "runs": len(self.inputs),
            "time": f"{self.clock.start:g} to {self.clock.end:g}",
            "input": f"{self.inputs[0].shape} ({self.equations.role})",
            "input's time": f"{self.clock.scale:.4g} t",
        }
        return "; ".join(f"{name}: {value}" for name, value in (model | vars(self.style)).items())


def draw(seed):
    random = Random(seed)
    kind, shape = random.choice(KINDS), random.choice(SHAPES)
    style = draw_style(random, kind, shape)
    clock = draw_clock(random, whole="int" in style.numbers)
    equations = draw_equations(random, kind, clock.horizon)
    runs = range(random.randint(1, 3))
    inputs = tuple(draw_input(random, shape, clock, equations.role) for _ in runs)
    regular = random.random() < 0.5
    percents = [n if regular else n - random.randrange(8) for n in range(10, 101, 10)]
    times = tuple(round(clock.start + clock.horizon * n / 100, 6) for n in percents)
    others = list(equations.truth)[1:]
    unknowns = ["k1", *random.sample(others, min(len(others), random.choice([0, 1, 2, 2])))]
    guesses = {name: equations.truth[name] * random.uniform(0.75, 1.3) for name in unknowns}
    return Case(seed, kind, equations, clock, inputs, times, guesses, style)


def draw_style(random, kind, shape):
    scheme = random.choice(SCHEMES) if random.random() < 0.5 else None
    written_input = draw_written_input(random, shape, scheme)
    carrier, closure = written_input["carrier"], written_input["closure"]

    declarations = ["rule=", "lambda", "decorator", "a block per time"]
    # A list keeps no rule, so numbers that were computed into it say nothing of other times.
    symbolic = carrier not in BARE_NUMBERS and written_input["reading"] == SYMBOL
    if scheme and (symbolic or shape == "constant"):
        declarations += ["ConstraintList"] * 2

    skip, initial = None, random.choice(["fix", "fix", "Constraint"])
    # Forward and central differences are written with the equation at the first point.
    if scheme not in ("FORWARD", "CENTRAL") and random.random() < 0.6:
        skip = random.choice(FIRST_POINT_TESTS)
        initial = random.choice([initial, initial, "in the rule"])

    labels = random.choice(["label_*", "label_*", "suffixes"])
    points = random.choice(["none", "none", "a few", "samples", "breaks"])
    if labels == "suffixes":
        points = "samples and breaks" if points == "breaks" else "samples"
    if scheme and carrier in SCHEDULES:  # The manual wants each step on the edge of an element.
        points = "samples and breaks" if "samples" in points else "breaks"

    experiments = ["Experiment(m)", "Experiment(m)", "get_labeled_model"]
    if closure not in OVERWRITTEN:  # Or the settings would be gone before pyestim met the model.
        experiments.append("built in __init__")
    if closure == "bound method":
        experiments = experiments[2:]

    return Style(
        **written_input,
        layout=random.choice(LAYOUTS),
        sub_block=random.random() < 0.3,
        # Without a bound, this rate law has a false solution below zero.
        bounded=random.random() < 0.5 or kind == "Michaelis-Menten",
        parameters=random.choice(PARAMETERS),
        rate=random.choice(["inline", "inline", "Expression", "algebraic Var"]),
        declaration=random.choice(declarations),
        skip=skip,
        initial=initial,
        points=points,
        scheme=scheme,
        elements=random.choice([10, 20, 30] if "LAGRANGE" in str(scheme) else [20, 50, 100]),
        labels=labels,
        experiment=random.choice(experiments),
    )


def draw_written_input(random, shape, scheme):
    carriers = [each for each in READINGS if each not in SCHEDULES or shape not in SMOOTH]
    carrier = random.choice([*carriers, "inline", "inline", "inline"])
    reading = random.choice([SYMBOL, *READINGS[carrier]])
    formula = random.choice(list(FORMULAS[shape]))
    closure = random.choice([*LASTING, *OVERWRITTEN, "own closure", "bound method"])
    if formula.startswith("pyo.") and random.random() < 0.6:
        closure = "mutable Params"
    if carrier in SCHEDULES:
        formula = closure = "none"
        if scheme:  # Pyomo's transformation knows no schedule, so it would read stale values.
            reading = SYMBOL
    return {
        "formula": formula,
        "numbers": random.choice(NUMBERS),
        "closure": closure,
        "carrier": carrier,
        "reading": reading,
    }
