"""Designs against closed forms, brute force and Pyomo.DoE's published optimum."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import SUBSTRATE, VELOCITY
from design_cases import Batch, Point, doe_reactor, exact, exact_slopes, michaelis_menten
from numpy.testing import assert_allclose
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import optimize

import pyestim
from pyestim import ArgumentError, ModelError, design

ENZYME = {"top": 200.0, "half": 0.06}


def kinds(plan):
    return [finding.kind for finding in plan.diagnostics]


def polynomial(degree, **more):
    theta = {f"b{k}": 1.0 for k in range(degree + 1)}
    return Point(
        lambda m, x: sum(m.component(f"b{k}") * x**k for k in range(degree + 1)),
        theta,
        (-1, 1),
        **more,
    )


def enzyme(c=None, v=None, **more):
    return Point(michaelis_menten, ENZYME, (0, 1.1), c, v, **{"sigma": None} | more)


def enzyme_slopes(c, top, half):
    return np.stack(np.broadcast_arrays(c / (half + c), -top * c / (half + c) ** 2), axis=-1)


@pytest.fixture(scope="module")
def puromycin():
    return pyestim.fit([enzyme(c, v) for c, v in zip(SUBSTRATE, VELOCITY, strict=True)])


def test_box_and_lucas_times():
    def b(m, t):
        return m.k1 / (m.k2 - m.k1) * (pyo.exp(-m.k1 * t) - pyo.exp(-m.k2 * t))

    plan = design(Point(b, {"k1": 0.7, "k2": 0.2}, (0, 20), 0), n=2, seed=0)
    assert_allclose(plan.inputs["x"], [1.22947, 6.85769], rtol=2e-5)
    assert plan.starts["agrees"].sum() > 8


def test_box_and_lucas_times_among_the_labelled_ones_from_an_empty_vessel():
    plan = design(Batch(np.arange(1, 201) / 20, charge=0), samples=2, seed=0, starts=4)
    assert plan.samples.to_dict("list") == {
        "run": [0, 0],
        "output": ["B[*]"] * 2,
        "index": [1.25, 6.85],
    }
    assert plan.inputs.loc[0, "charge"] == 2
    slopes = exact_slopes([1.25, 6.85], charge=2)[1] / 0.01
    assert_allclose(plan.information, slopes.T @ slopes, rtol=1e-4)
    assert_allclose(plan.covariance, np.linalg.inv(slopes.T @ slopes), rtol=1e-4)
    assert np.isinf(plan.stderr["before"]).all()


@pytest.mark.parametrize(
    ("degree", "arguments", "expected"),
    [
        (3, {"n": 4}, [-1, -(5**-0.5), 5**-0.5, 1]),  # the zeros of (1 - x²) P₃'(x)
        (2, {"n": 6}, [-1, -1, 0, 0, 1, 1]),
        (2, {"n": 4, "criterion": "A"}, [-1, 0, 0, 1]),
        (2, {"n": 5, "criterion": "E"}, [-1, 0, 0, 0, 1]),
        (2, {"n": 4, "target": "b2"}, [-1, 0, 0, 1]),
        (3, {"n": 6, "target": ["b3"]}, [-1, -0.5, -0.5, 0.5, 0.5, 1]),  # Chebyshev's points
    ],
)
def test_polynomial_regression(degree, arguments, expected):
    assert_allclose(
        design(polynomial(degree), seed=1, **arguments).inputs["x"], expected, atol=1e-3
    )


def test_michaelis_menten():
    plan = design(enzyme(), n=2, seed=0)
    assert_allclose(plan.inputs["x"], [0.06 * 1.1 / (2 * 0.06 + 1.1), 1.1], rtol=1e-4)
    assert kinds(plan) == ["no_sigma"]


@pytest.mark.parametrize("criterion", ["D", "A", "E", "Ds", "quantity", "plant"])
def test_one_more_run_after_a_fit(puromycin, criterion):
    theta, grid = puromycin.theta.to_numpy(), np.linspace(0, 1.1, 22001)
    rows, plant = enzyme_slopes(grid, *theta) / puromycin.sigma, enzyme_slopes(0.1, *theta)
    information = np.linalg.inv(puromycin.covariance()) + rows[:, :, None] * rows[:, None, :]
    relative = np.linalg.inv(information) / np.outer(theta, theta)
    at_plant = plant @ np.linalg.inv(information) @ plant
    values, arguments = {
        "D": (np.linalg.det(relative), {}),
        "A": (np.trace(relative, axis1=1, axis2=2), {"criterion": "A"}),
        "E": (np.linalg.eigvalsh(relative)[:, -1], {"criterion": "E"}),
        "Ds": (relative[:, 1, 1], {"target": "half"}),
        "quantity": (at_plant, {"target": lambda m: michaelis_menten(m, 0.1)}),
        "plant": (at_plant, {"target": ("y", enzyme(0.1))}),
    }[criterion]
    plan, best = design(enzyme(0.5), puromycin, seed=0, starts=6, **arguments), values.argmin()
    assert plan.inputs.loc[0, "x"] == approx(grid[best], abs=1e-4)
    assert plan.criterion == approx(
        -np.log10(values[best]) if "D" in criterion else values[best], rel=1e-5
    )
    assert_allclose(plan.information, information[best], rtol=1e-3)
    assert_allclose(plan.stderr["before"], puromycin.stderr())
    if len(plan.targets):
        assert plan.targets["after"].iloc[0] == approx(values[best] ** 0.5, rel=1e-5)


def test_robust_averages_over_the_uncertainty():
    def decay(t, y=None):
        return Point(lambda m, t: pyo.exp(-m.k * t), {"k": 1.0}, (0.01, 10), t, y, 0.1)

    fit = pyestim.fit([decay(0.2, np.exp(-0.2))], log_scale=True)
    k = np.exp(fit.stderr()["k"] * np.random.default_rng(0).standard_normal(200_000))

    def mean_variance(t):
        return np.mean(1 / (fit.stderr()["k"] ** -2 + (t * np.exp(-k * t) / 0.1) ** 2))

    best = optimize.minimize_scalar(mean_variance, bounds=(0.1, 3), method="bounded").x
    local, robust = (
        design(decay(1), fit, criterion="A", robust=r, seed=0, starts=3) for r in (False, True)
    )
    assert local.inputs.loc[0, "x"] == approx(1, rel=1e-4)
    assert best < 0.8 and robust.inputs.loc[0, "x"] == approx(best, rel=0.08)


@pytest.mark.parametrize("start", [{}, {"temperatures": [700] * 9, "charge": 1.0}])
def test_the_reactor_of_pyomo_doe(start):
    plan = design(doe_reactor(**start), mesh="given", seed=0)
    theta = np.array([84.79, 371.72, 7.78, 15.05])
    assert np.log10(np.linalg.det(plan.information * np.outer(theta, theta))) == approx(
        plan.criterion
    )
    assert plan.criterion >= 19.317


def test_its_start_and_its_a_optimum():
    plan = design(doe_reactor(), criterion="A", mesh="given", seed=0, starts=4)
    start = dict.fromkeys(plan.inputs, 300) | {"CA[0]": 5, "T[0]": 500}
    assert plan.scan(start)["criterion"].item() == approx(0.00111, rel=5e-3)
    assert plan.criterion < 0.001105


def test_what_no_design_can_determine_is_named():
    product = Point(lambda m, x: m.a * m.b * x + m.c, {"a": 1, "b": 2, "c": 3}, (0, 1))
    plan = design(product, n=2, criterion="A", seed=0)
    assert plan.diagnostics[0].kind == "not_identifiable" and plan.diagnostics[0].parameters == (
        "a",
        "b",
    )
    assert np.isinf(plan.stderr["after"][["a", "b"]]).all()
    assert plan.stderr.loc["c", "after"] <= 1 + 1e-6
    assert kinds(design(polynomial(2), n=2, criterion="A", seed=0)) == [
        "too_few_runs",
        "other_criterion",
    ]


def test_a_design_completes_a_fit_that_is_singular():
    fit = pyestim.fit([enzyme(0.5, v) for v in (170, 180, 176)])
    plan = design(enzyme(0.5), fit, seed=0)
    assert np.isinf(plan.stderr["before"]).all() and np.isfinite(plan.stderr["after"]).all()
    assert plan.inputs.loc[0, "x"] < 0.2


def test_a_limit_holds_between_the_points_of_the_mesh():
    def limit(m):
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.B[t] <= 0.5)

    plan = design(Batch([1, 3, 8], edit=limit), seed=0, starts=3)
    peak = exact(np.log(0.7 / 0.2) / 0.5)[1]
    assert plan.inputs.loc[0, "charge"] == approx(0.5 / peak, rel=2e-4)
    assert kinds(plan) == ["active_constraint"] and "cap" in str(plan)
    assert plan.scan({"charge": [0.5, 1.0]})["feasible"].tolist() == [True, False]


def test_the_bound_of_a_state_is_a_limit():
    plan = design(enzyme(0.01, edit=lambda m: m.y.setub(150)), n=2, seed=0)
    assert_allclose(plan.inputs["x"], [0.06 * 0.18 / 0.30, 0.18], rtol=1e-3)


def test_inputs_that_must_add_up():
    m = pyo.ConcreteModel()
    m.b, m.x = pyo.Var(range(3), initialize=1), pyo.Var(range(3), bounds=(0, 1))
    m.y = pyo.Expression(expr=sum(m.b[i] * m.x[i] for i in range(3)))
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 1)
    pyestim.label_unknowns(m, m.b)
    pyestim.label_design(m, m.x)
    pyestim.label_outputs(m, m.y, None, 1)
    assert_allclose(design(pyestim.Experiment(m), n=3, seed=0).inputs, np.eye(3)[::-1], atol=1e-6)


def test_if_nothing_is_feasible_the_constraint_is_named():
    def limit(m):
        m.fast = pyo.Constraint(expr=m.y >= 250)

    with pytest.raises(ModelError, match=r"No design is feasible.*x = 1\.1.*constraint fast"):
        design(enzyme(edit=limit), n=2, seed=0, starts=2)


def test_a_coarse_mesh_is_reported_and_refined():
    coarse, arguments = Batch([1, 3, 8], elements=10), {"seed": 0, "starts": 2}
    with pytest.warns(pyestim.PyestimWarning, match="too coarse for this design"):
        assert kinds(design(coarse, **arguments)) == ["mesh_error"]
    assert not design(coarse, mesh="given", **arguments).diagnostics
    slopes = exact_slopes([1, 3, 8], charge=2)[1] / 0.01
    assert_allclose(
        design(coarse, mesh="refine", **arguments).information, slopes.T @ slopes, rtol=1e-3
    )


def tank(elements=0):
    """dy/dt = gain·u - k·y, with a stepped feed u and a dose at 2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4), initialize=[2])
    m.gain, m.k = pyo.Var(initialize=2), pyo.Var(initialize=0.8)
    m.level, m.shot = (
        pyo.Var([0, 2], bounds=(0, 1), initialize=0),
        pyo.Var(bounds=(0, 3), initialize=0),
    )
    m.y, m.u = pyo.Var(m.t), pyo.Var(m.t)
    m.dy = DerivativeVar(m.y)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.gain * m.u[t] - m.k * m.y[t])
    m.y[0].fix(0)
    if elements:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=elements, ncp=4)
    pyestim.schedule(m.u, dict(m.level.items()))
    pyestim.dose(m.y, {2: m.shot})
    pyestim.label_unknowns(m, [m.gain, m.k])
    pyestim.label_design(m, [m.level, m.shot])
    pyestim.label_outputs(m, m.y, dict.fromkeys([0.7, 1.7, 2.7, 3.7]), 0.1)
    return pyestim.Experiment(m)


def tank_criterion(first, second, shot):
    def y(gain, k, t=np.array([0.7, 1.7, 2.7, 3.7])):  # noqa: B008
        later = (second - first) * gain / k * (1 - np.exp(-k * (t - 2))) + shot * np.exp(
            -k * (t - 2)
        )
        return first * gain / k * (1 - np.exp(-k * t)) + (t > 2) * later

    slopes = np.array([2 * y(2 + 1e-20j, 0.8).imag, 0.8 * y(2, 0.8 + 1e-20j).imag]) * 1e21
    return np.log10(np.linalg.det(slopes @ slopes.T))


@pytest.mark.parametrize("elements", [0, 8])
def test_levels_and_doses_that_start_at_zero(elements):
    plan = design(tank(elements), seed=0, starts=4)
    grid = {"level[0]": [0.2, 0.6, 1], "level[2]": [0, 0.5, 1], "shot": [0, 1.5, 3]}
    table = plan.scan(grid)
    expected = [tank_criterion(*row) for row in table[list(grid)].to_numpy()]
    assert_allclose(table["criterion"], expected, atol=2e-3)
    assert plan.criterion == approx(max(expected), abs=1e-3)
    (model,) = plan.models()
    assert model.shot.value == 3 and model.shot.fixed
    assert model.y[2].value == approx(2.5 * (1 - np.exp(-1.6)), rel=1e-4)


def test_the_result_is_seeded_and_the_same_in_parallel():
    one, other = (design(polynomial(3), n=5, seed=3, starts=4, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.inputs, other.inputs, check_exact=True)


def test_one_start_is_a_local_search_that_keeps_a_better_start():
    wave = Point(
        lambda m, x: m.a * x * pyo.exp(-(((x - 0.7314) / 1e-4) ** 2)), {"a": 1}, (0, 1), 0.7314
    )
    assert design(wave, seed=0).inputs.loc[0, "x"] == approx(0.7314, abs=1e-6)


def test_it_reads_like_an_order(puromycin):
    plan = design(enzyme(), puromycin, n=2, seed=0)
    for text in (str(plan), plan._repr_html_()):
        assert all(
            part in text for part in ("run 1", "0 to 1.1", "error before", "6.95", "starts reached")
        )


@pytest.mark.parametrize(
    ("experiment", "arguments", "error", "message"),
    [
        (
            Point(michaelis_menten, ENZYME, (0, None), 1),
            {},
            ModelError,
            "'planned'.*x needs.*bound",
        ),
        (
            enzyme(edit=lambda m: m.del_component("experiment_inputs") or m.x.fix(1)),
            {},
            ModelError,
            "label_design",
        ),
        (enzyme(edit=lambda m: m.law.deactivate()), {}, ModelError, "nothing determines y"),
        (
            enzyme(edit=lambda m: pyestim.label_design(m, m.top)),
            {},
            ModelError,
            "top is labelled both",
        ),
        (Batch([1, 30]), {}, pyestim.DataError, r"B\[30\].*outside"),
        (Batch([1, 2]), {"samples": 3}, ArgumentError, "labels only 2 times"),
        (enzyme(), {"criterion": "G"}, ArgumentError, "no criterion 'G'"),
        (enzyme(), {"n": 0}, ArgumentError, "n is 0"),
        (enzyme(), {"robust": True}, ArgumentError, "Give a fit"),
        (enzyme(), {"target": "hlaf"}, ArgumentError, "Did you mean 'half'"),
        (enzyme(0), {"target": "y"}, ArgumentError, "does not depend"),
    ],
)
def test_bad_input(experiment, arguments, error, message):
    with pytest.raises(error, match=message):
        design(experiment, **arguments)


def test_a_limit_holds_at_the_peak_of_a_dose():
    def dosed(m):
        m.shot = pyo.Var(bounds=(0, 5), initialize=0)
        pyestim.dose(m.A, {4: m.shot})
        pyestim.label_design(m, m.shot)
        m.cap = pyo.Constraint(m.t, rule=lambda m, t: m.A[t] <= 3)

    plan = design(Batch([1, 3, 5, 9], edit=dosed), seed=0, starts=2)
    assert plan.inputs.loc[0, "shot"] == approx(3 - 2 * np.exp(-0.7 * 4), rel=2e-5)
    assert pickle.loads(pickle.dumps(plan)).models()[0].charge.value == 2


def test_an_upper_bound_of_one_is_a_true_limit():
    plan = design(Batch([1, 3, 8], edit=lambda m: m.B.setub(1)), seed=0, starts=3)
    assert plan.inputs.loc[0, "charge"] == approx(1 / exact(np.log(3.5) / 0.5)[1], rel=3e-4)
    assert kinds(plan) == ["active_constraint"]


def test_a_final_assay_takes_up_no_sample():
    assay = Batch(
        [1, 2, 3], outputs="A", edit=lambda m: pyestim.label_outputs(m, m.B[10], None, 0.01)
    )
    assert sorted(design(assay, samples=1, seed=0, starts=1).samples["index"]) == [1, 10]


def test_what_a_recipe_hides_cannot_be_determined_by_more_runs():
    def recipe(m):
        m.other = pyo.Var(bounds=(0, 1))
        m.law.set_value(m.y == m.a * m.x + m.b * m.other + m.c)
        m.whole = pyo.Constraint(expr=m.x + m.other == 1)
        pyestim.label_design(m, m.other)

    blend = Point(lambda m, x: x, dict.fromkeys("abc", 1), (0, 1), edit=recipe)
    assert kinds(design(blend, n=4, seed=0, starts=4)) == ["not_identifiable"]
