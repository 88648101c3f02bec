"""The compiled rows and their derivatives, against Pyomo's own evaluation and differentiation."""

import pickle
import pickletools

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import Series, series_data
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.numeric_expr import MaxExpression

import pyestim
from pyestim.frontend.tape import Tape
from pyestim.model.shapes import lay_out
from pyestim.model.system import System

ONE = np.zeros(1, dtype=int)


def compiled(variables, expressions):
    tape = Tape(variables)
    rows = [tape.operand(tape.record(e)) for e in expressions]
    return System(lay_out(tape.nodes, rows), np.array([tape.constants]))


def derivatives(variables, expression):
    system = compiled(variables, [expression])
    z = np.array([[v.value for v in variables]])
    value, entries = system.linearize(z, ONE)
    gradient, hessian = np.zeros(len(variables)), np.zeros((len(variables),) * 2)
    gradient[system.jacobian_columns] = entries[0]
    hessian[system.hessian_pattern] = system.hessian(z, ONE, np.ones((1, 1)))[0]
    assert system.values(z, ONE)[0, 0] == pytest.approx(value[0, 0], rel=1e-14)
    return value[0, 0], gradient, hessian + np.tril(hessian, -1).T


def squash(e):
    return e / pyo.sqrt(2 + e**2)


UNARY = [
    lambda e: -e,
    lambda e: pyo.exp(squash(e)),
    lambda e: pyo.log(1 + e**2),
    lambda e: pyo.log10(2 + e * e),
    lambda e: pyo.sin(e),
    lambda e: pyo.cos(e),
    lambda e: pyo.tan(squash(e)),
    lambda e: pyo.asin(squash(e) / 2),
    lambda e: pyo.acos(squash(e) / 2),
    lambda e: pyo.atan(e),
    lambda e: e**3,
    lambda e: (1 + e**2) ** -1.7,
    lambda e: 2.5 ** squash(e),
    lambda e: 0.3 * e,
    lambda e: e / 1.7,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (1.5 + squash(a)) ** squash(b),
    lambda a, b: 2 * (a - 3 * (b + 1)) / 7,
]


@pytest.mark.parametrize("seed", range(150))
def test_random_expressions_match_pyomo(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=dict(enumerate(rng.uniform(-1.5, 1.5, 4))))
    m.held = pyo.Var(initialize=0.7)
    m.held.fix()
    m.p = pyo.Param(initialize=-1.3, mutable=True)
    m.named = pyo.Expression(pyo.Any)
    variables = list(m.x.values())
    pool = [*variables, m.held, m.p]
    for step in range(5):
        # The last result is always used, and earlier ones may be used again.
        a, b = pool[-1], pool[rng.integers(len(pool))]
        new = BINARY[rng.integers(len(BINARY))](*((a, b) if rng.random() < 0.5 else (b, a)))
        if rng.random() < 0.4:
            new = UNARY[rng.integers(len(UNARY))](new)
        if rng.random() < 0.3:
            m.named[step] = new
            new = m.named[step]
        pool.append(new)
    expression = pool[-1] + variables[0] * variables[1]

    value, gradient, hessian = derivatives(variables, expression)

    slopes = differentiate(expression, wrt_list=variables, mode=Modes.reverse_symbolic)
    expected = [
        differentiate(slope, wrt_list=variables, mode=Modes.reverse_numeric)
        if hasattr(slope, "is_expression_type")
        else [0] * 4
        for slope in slopes
    ]
    assert value == pytest.approx(pyo.value(expression), rel=1e-11)
    assert gradient == pytest.approx([pyo.value(s) for s in slopes], rel=1e-9, abs=1e-11)
    assert hessian == pytest.approx(np.array(expected), rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, y: pyo.sinh(x * y) + pyo.cosh(x) * pyo.tanh(y),
        lambda x, y: pyo.asinh(x) * pyo.acosh(2 + y) + pyo.atanh(x * y),
        lambda x, y: abs(x) * y**2 + abs(y - x),
        lambda x, y: pyo.Expr_if(x <= y, x * y**2, pyo.exp(x)),
        lambda x, y: pyo.Expr_if(x >= 0, pyo.sqrt(x) * y, x**3 * y),  # NaN in the other branch
        lambda x, y: pyo.Expr_if(pyo.inequality(0, y, 1), x * y, pyo.log(x)),
        lambda x, y: MaxExpression((x * y, y**2, 0.01)),
        lambda x, y: x * pyo.units.m * y / (2 * pyo.units.s),
    ],
)
def test_other_operations_match_differences_of_pyomo_values(formula):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=-0.4), pyo.Var(initialize=0.7)
    expression = formula(m.x, m.y)
    value, gradient, hessian = derivatives([m.x, m.y], expression)

    def f(step):
        m.x.value, m.y.value = -0.4 + step[0], 0.7 + step[1]
        if isinstance(expression, pyo.expr.Expr_ifExpression):  # Pyomo evaluates both branches.
            return pyo.value(expression.args[1 if pyo.value(expression.args[0]) else 2])
        return pyo.value(expression)

    steps = 1e-4 * np.eye(2)
    assert value == pytest.approx(f([0, 0]))
    assert gradient == pytest.approx([(f(h) - f(-h)) / 2e-4 for h in steps], abs=1e-7)
    second = [[(f(h + k) - f(h - k) - f(k - h) + f(-h - k)) / 4e-8 for k in steps] for h in steps]
    assert hessian == pytest.approx(np.array(second), abs=1e-6)


def test_a_power_of_zero_has_finite_slopes():
    m = pyo.ConcreteModel()
    m.c, m.n = pyo.Var(initialize=0.0), pyo.Var(initialize=1.5)
    value, gradient, _ = derivatives([m.c, m.n], m.c**m.n)
    assert (value, *gradient) == (0, 0, 0)


def test_a_deep_expression_does_not_overflow_the_stack():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.5)
    expression, value, slope = m.x, 0.5, 1.0
    for _ in range(5000):
        expression, value, slope = pyo.sin(expression), np.sin(value), slope * np.cos(value)
    found, gradient, _ = derivatives([m.x], expression)
    assert (found, gradient[0]) == pytest.approx((value, slope))


def test_nested_named_expressions_stay_linear_in_size():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.3)
    m.e = pyo.Expression(range(300))
    values, m.e[0] = [0.3], m.x
    for i in range(1, 300):
        m.e[i] = 2.8 * m.e[i - 1] * (1 - m.e[i - 1])  # 2**300 nodes as a tree
        values.append(2.8 * values[-1] * (1 - values[-1]))
    system = compiled([m.x], list(m.e.values()))
    z = system.settle_lifted(np.full((1, system.n_columns), 0.3), ONE)
    assert system.values(z, ONE)[0, :300] == pytest.approx(values)
    assert sum(len(terms.shape) for terms in system.layout.terms) < 3000


def test_long_sums_keep_the_hessian_sparse():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2000))
    total = sum(x**2 for x in m.x.values())
    system = compiled(list(m.x.values()), [3 * sum(pyo.exp(x) for x in m.x.values()), total**2])
    assert len(system.hessian_pattern[0]) <= 2001
    assert len(system.layout.terms) == 2


def test_experiments_of_one_structure_share_a_group_that_holds_no_pyomo_object():
    fit = pyestim.fit([Series(series_data(seed), a0=1 + seed / 100) for seed in range(4)])
    assert len(fit._estimate.model.groups) == 1
    data = pickle.dumps(fit._estimate)
    assert not [text for _, text, _ in pickletools.genops(data) if "pyomo" in str(text)]
    assert pickle.loads(data).covariance.matrix == pytest.approx(fit.covariance().to_numpy())
