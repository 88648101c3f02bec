"""Bad input names the experiment, the component and the remedy."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, oxygen, saturation
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.network import Arc, Port

import pyestim
from pyestim import ArgumentError, DataError, FitError, ModelError


def immutable(m):
    m.p = pyo.Param(initialize=1)
    m.unknown_parameters[m.p] = 1


def late_derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    m.dc = DerivativeVar(m.c)


def with_constraint(expression):
    def edit(m):
        m.z = pyo.Var(initialize=1)
        m.extra = pyo.Constraint(expr=expression(m))

    return edit


def integer(m):
    with_constraint(lambda m: m.z == m.y[0])(m)
    m.z.domain = pyo.Integers


def no_value(m):
    with_constraint(lambda m: m.z == m.y[0])(m)
    m.z.fix(None)


def unexpanded_arc(m):
    m.outlet, m.inlet = Port(initialize={"y": m.y[0]}), Port(initialize={"y": m.y[1]})
    m.stream = Arc(source=m.outlet, destination=m.inlet)


def singular(m):
    m.u, m.v = pyo.Var(), pyo.Var()
    m.once = pyo.Constraint(expr=m.u + m.v == m.y[0])
    m.twice = pyo.Constraint(expr=2 * m.u + 2 * m.v == 2 * m.y[0])


@pytest.mark.parametrize(
    ("edit", "error", "words"),
    [
        (lambda m: m.del_component(m.unknown_parameters), ModelError, ["label_unknowns"]),
        (lambda m: m.del_component(m.experiment_outputs), ModelError, ["label_outputs"]),
        (immutable, ModelError, ["unknown p", "mutable=True"]),
        (lambda m: pyestim.label_unknowns(m, ["k"]), ModelError, ["'k'", "model.k"]),
        (late_derivative, ModelError, ["dc", "before discretising"]),
        (unexpanded_arc, ModelError, ["stream", "expand_arcs"]),
        (integer, ModelError, ["integer", "z"]),
        (lambda m: setattr(m.k, "domain", pyo.Binary), ModelError, ["integer", "k"]),
        (with_constraint(lambda m: m.z == pyo.floor(m.a)), ModelError, ["extra", "floor"]),
        (no_value, ModelError, ["extra", "z", "no value"]),
        (lambda m: m.experiment_outputs.set_value(m.y[2], "n.d."), DataError, ["y[2]", "n.d."]),
        (lambda m: m.experiment_outputs.set_value(m.y[2], np.inf), DataError, ["y[2]", "infinite"]),
        (lambda m: m.measurement_error.set_value(m.y[2], 0), DataError, ["y[2]", "positive"]),
        (lambda m: m.measurement_error.set_value(m.y[0], 1), DataError, ["only some", "y[1]"]),
        (with_constraint(lambda m: m.z == pyo.log(-m.k)), ModelError, ["extra", "start"]),
        (lambda m: m.y[3].fix(16), ModelError, ["over-specified", "response[3]", "y[3]"]),
        (
            with_constraint(lambda m: m.y[0] == m.y[1] / 2),
            ModelError,
            ["over-specified", "extra", "response[0]", "y[1]"],
        ),
        (singular, ModelError, ["singular", "once", "twice", "u", "v"]),
        (lambda m: m.k.setub(-1) or m.k.setlb(0), ModelError, ["bounds of k"]),
        (lambda m: {}["typo"], ModelError, ["KeyError", "typo"]),
    ],
)
def test_a_bad_model(edit, error, words):
    with pytest.raises(error) as caught:
        pyestim.fit([oxygen(name="bad", edit=edit)])
    assert [word for word in ["Experiment 'bad'", *words] if word not in str(caught.value)] == []


@pytest.mark.parametrize(
    ("arguments", "pattern"),
    [
        ({"start": {"kk": 1}}, "Did you mean 'k'"),
        ({"fixed": {"A": 1}}, "Did you mean 'a'"),
        ({"bounds": {"k1": (0, 1)}}, "Did you mean 'k'"),
        ({"log_scale": ["aa"]}, "Did you mean 'a'"),
        ({"start": [1, 2]}, "map names"),
        ({"start": {"k": np.nan}}, "finite"),
        ({"start": {"k": 5}, "bounds": {"k": (0, 1)}}, "outside its bounds"),
        ({"bounds": {"k": (2, 1)}}, "lower <= upper"),
        ({"start": {"k": -1}, "log_scale": "k"}, "above zero"),
        ({"noise": pyestim.noise.Constant}, "parentheses"),
        ({"objective": lambda m: 3.0}, "is a constant"),
        ({"objective": "SSE"}, "function of the model"),
        ({"options": {"no_such_option": 1}}, "no_such_option"),
    ],
)
def test_a_bad_argument(arguments, pattern, capfd):
    with pytest.raises(ArgumentError, match=pattern):
        pyestim.fit([oxygen()], **arguments)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("experiments", "pattern"),
    [
        ([], "no experiments"),
        ([Curve], "a class"),
        ([pyo.ConcreteModel()], "pyestim.Experiment"),
        ([pyestim.Experiment()], "Override"),
        ([pyestim.Experiment(pyo.AbstractModel())], "concrete"),
        ([Curve(saturation, {"a": 1, "k": 1}, DAYS, DEMAND * np.nan)], "no measurements"),
    ],
)
def test_bad_experiments(experiments, pattern):
    with pytest.raises(pyestim.PyestimError, match=pattern):
        pyestim.fit(experiments)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict([]),
        lambda fit: fit.predict("y", at=[]),
        lambda fit: fit.predict(lambda m: "k"),
        lambda fit: fit.predict(lambda m: m.missing),
        lambda fit: fit.likelihood_ratio({"k": [1, 2]}),
        lambda fit: pyestim.fit([oxygen()], objective=lambda m: m.missing),
        lambda fit: pyestim.fit([oxygen()], objective=lambda m: m.k >= 1),
    ],
)
def test_a_bad_question(call):
    with pytest.raises(pyestim.PyestimError):
        call(pyestim.fit([oxygen()]))


def test_a_misspelt_method_or_level():
    fit = pyestim.fit([oxygen()])
    with pytest.raises(ArgumentError, match="Did you mean 'reduced_hessian'"):
        fit.covariance("reduced_hesian")
    with pytest.raises(ArgumentError, match="between 0 and 1"):
        fit.intervals(level=95)


def test_an_infeasible_fit_raises_with_the_constraints_and_the_last_point(capfd):
    edit = with_constraint(lambda m: m.z**2 + m.k**2 == -1)
    with pytest.raises(FitError, match=r"(?s)satisfies the constraints.*bad:extra.*a = ") as caught:
        pyestim.fit([oxygen(name="good"), oxygen(name="bad", edit=edit)])
    assert isinstance(caught.value.theta, pd.Series)
    assert next(iter(caught.value.violations)) == "bad:extra"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("limit", [1, 1.0, "1"])
def test_running_out_of_iterations_raises_and_can_be_resumed(limit):
    with pytest.raises(FitError, match="ran out of iterations") as caught:
        pyestim.fit([oxygen()], start={"a": 1, "k": 5}, options={"max_iter": limit})
    assert pyestim.fit([oxygen()], start=caught.value.theta).sse == pytest.approx(25.990267)
