"""Equations whose declared units disagree. The data are simulated."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from kinetics import kinds, noisy
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.environ import units as u

import pyestim

TIMES = np.arange(1.0, 9)


def decay(unit_of_k, factor=1):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 8))
    m.k, m.c = pyo.Var(initialize=0.2, units=unit_of_k), pyo.Var(m.t, units=u.mol / u.L)
    m.dc = DerivativeVar(m.c, units=u.mol / u.L / u.min)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dc[t] == -factor * m.k * m.c[t])
    m.c[0].fix(1)
    pyestim.label_unknowns(m, m.k)
    pyestim.label_outputs(m, m.c, pd.Series(noisy(np.exp(-0.3 * TIMES)), TIMES))
    return pyestim.Experiment(m)


@pytest.mark.parametrize(("unit", "words"), [(1 / u.s, "a factor of 60"), (u.L, "another in")])
def test_terms_in_different_units_are_a_warning(unit, words):
    with pytest.warns(pyestim.PyestimWarning, match=f"balance.*{words}"):
        assert "inconsistent_units" in kinds(pyestim.fit(decay(unit)))


@pytest.mark.parametrize(("unit", "factor"), [(1 / u.min, 2), (1 / u.s, 60), (None, 1)])
def test_a_conversion_by_hand_or_a_missing_unit_is_none(unit, factor):
    assert "inconsistent_units" not in kinds(pyestim.fit(decay(unit, factor)))
