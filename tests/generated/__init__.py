"""Dynamic models drawn from a seed, written in many ways, and judged against SciPy.

`drawing.draw(seed)` gives a case, `writing.experiments` writes it in Pyomo, and `judging.judge`
compares what pyestim makes of that with `reference.solve`. All the data are simulated.
"""
