"""The run that tells rivals apart, against Buzzi-Ferraris and Forzatti's formula on a grid."""

import numpy as np
import pyomo.environ as pyo
import pytest
from design_cases import Point
from pytest import approx

import pyestim

X = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
Y = 1 - np.exp(-X) + 0.01 * np.random.default_rng(0).standard_normal(5)
LAWS = {
    "saturation": lambda a, x: a * x / (1 + x),
    "approach": lambda a, x: 1 - pyo.exp(-a * x),
    "line": lambda a, x: a * x,
}


def rival(name, upper=10.0, edit=None):
    def run(x=1.0, y=None):
        return Point(
            lambda m, x: LAWS[name](m.a, x), {"a": 1.0}, (0, upper), min(x, upper), y, 0.02, edit
        )

    return pyestim.fit(
        [
            Point(lambda m, x: LAWS[name](m.a, x), {"a": 1.0}, (0, 1), x, y, 0.02)
            for x, y in zip(X, Y, strict=True)
        ]
    ), run()


def statistic(rivals, points):
    total, predictions = 2 * 0.02**2 * np.eye(len(points)), []
    for name, (fit, _) in rivals.items():
        values = np.array([[LAWS[name](fit.theta["a"] + h, x) for x in points] for h in (0, 1e-7)])
        slopes = (values[1] - values[0]) / 1e-7
        total += np.outer(slopes, slopes) * fit.covariance().iloc[0, 0]
        predictions.append(values[0])
    difference = predictions[0] - predictions[1]
    return difference @ np.linalg.solve(total, difference)


def test_two_rivals():
    rivals = {name: rival(name) for name in ("saturation", "approach")}
    plan, grid = pyestim.discriminate(rivals, seed=0), np.linspace(0, 10, 2001)
    values = [statistic(rivals, [x]) for x in grid]
    assert plan.inputs.loc[0, "x"] == approx(grid[np.argmax(values)], abs=0.01)
    assert plan.criterion == approx(max(values), rel=1e-4)
    assert plan.scan({"x": grid[::400]})["criterion"].tolist() == approx(values[::400], rel=1e-4)
    assert list(plan.stderr.index) == ["saturation:a", "approach:a"]

    both = pyestim.discriminate(rivals, n=2, seed=0)
    pairs = [statistic(rivals, [x, y]) for x in grid[::50] for y in grid[::50]]
    assert both.criterion == approx(statistic(rivals, both.inputs["x"]), rel=1e-4)
    assert both.criterion >= max(pairs) * (1 - 1e-4)
    assert both.separation["stands_out"].item() and "yes" in str(both)


def test_it_says_when_the_difference_will_drown():
    plan = pyestim.discriminate({n: rival(n, 0.6) for n in ("saturation", "approach")}, seed=0)
    assert not plan.separation["stands_out"].item()
    assert "will not stand out" in str(plan.diagnostics[0])
    twins = pyestim.discriminate({"one": rival("line"), "other": rival("line")}, seed=0)
    assert twins.criterion == 0 and not twins.separation["stands_out"].item()


def test_three_rivals_keep_the_limits_of_all():
    rivals = {name: rival(name) for name in LAWS} | {
        "approach": rival("approach", edit=lambda m: m.y.setub(0.9))
    }
    plan = pyestim.discriminate(rivals, seed=0, starts=4)
    x = plan.inputs.loc[0, "x"]
    assert x == approx(np.log(10) / rivals["approach"][0].theta["a"], rel=1e-5)
    for pair, found in plan.separation["statistic"].items():
        assert found == approx(statistic({name: rivals[name] for name in pair}, [x]), rel=1e-4)
    assert plan.criterion == approx(plan.separation["statistic"].max())


def test_rivals_must_be_run_alike():
    other = rival("line", edit=lambda m: pyestim.label_outputs(m, m.y, None, 1, name="extra"))
    with pytest.raises(pyestim.ModelError, match=r"same measurements.*extra"):
        pyestim.discriminate({"one": rival("line"), "other": other})
    with pytest.raises(pyestim.ArgumentError, match="two or more rivals"):
        pyestim.discriminate({"one": rival("line")})
