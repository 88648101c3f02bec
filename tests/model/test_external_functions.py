"""ExternalFunction in fits and in the solver plug-in, against the same model in plain algebra."""

import dataclasses
import math
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from cases import DAYS, DEMAND, Curve, oxygen

import pyestim
from pyestim.model.external import External

START = {"a": 15, "k": 0.5}
METHODS = ("gauss_newton", "reduced_hessian", "finite_difference")


def value(a, form, k, t):
    assert form == "exponential"
    if k < 0:
        raise ValueError("negative rate")
    return a * (1 - math.exp(-k * t))


def gradient(args, fixed):
    a, _, k, t = args
    decay = math.exp(-k * t)
    return [1 - decay, None, a * t * decay, a * k * decay]


def hessian(args, fixed):
    a, _, k, t = args
    columns = [[0], [0, 0], [t, 0, -a * t * t], [k, 0, a * (1 - k * t), -a * k * k]]
    return [entry * math.exp(-k * t) for column in columns for entry in column]


def combined(args, order, fixed):
    slopes = gradient(args, fixed) if order >= 1 else None
    return value(*args), slopes, hessian(args, fixed) if order == 2 else None


@dataclasses.dataclass
class Unhashable:
    def __call__(self, *args):
        return value(*args)


CALLBACKS = {
    "three callbacks": {"function": value, "gradient": gradient, "hessian": hessian},
    "fgh": {"fgh": combined},
    "no hessian": {"function": value, "gradient": gradient},
    "no derivatives": {"function": Unhashable()},
}


def compiled(name, tmp_path_factory):
    compiler = shutil.which("cc") or shutil.which("gcc")
    roots = [Path("/usr/include"), Path("/usr/local/include")]
    headers = [path for root in roots for path in sorted(root.glob("*/funcadd.h"))]
    if not compiler or not headers:
        pytest.skip("needs a C compiler and AMPL's funcadd.h (Debian: libamplsolver-dev)")
    built = tmp_path_factory.mktemp("library") / f"{name}.so"
    source = Path(__file__).with_name(f"{name}.c")
    flags = ["-shared", "-fPIC", f"-I{headers[0].parent}", "-lm"]
    subprocess.run([compiler, source, "-o", built, *flags], check=True)
    return str(built)


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return compiled("saturation", tmp_path_factory)


@pytest.fixture(scope="module")
def chatty(tmp_path_factory):
    return compiled("chatty", tmp_path_factory)


@pytest.fixture(params=[*CALLBACKS, "library"])
def declaration(request):
    if request.param == "library":
        return {"library": request.getfixturevalue("library"), "function": "saturation"}
    return CALLBACKS[request.param]


def through(declaration, call=lambda m, t: m.f(m.a, "exponential", m.k, t), start=START):
    def formula(m, t):
        if m.component("f") is None:
            m.f = pyo.ExternalFunction(**declaration)
        return call(m, t)

    return Curve(formula, start, DAYS, DEMAND, name="run")


def assert_same_fit(fit, reference):
    np.testing.assert_allclose(fit.theta, reference.theta, rtol=1e-7)
    for method in METHODS:
        np.testing.assert_allclose(fit.covariance(method), reference.covariance(method), rtol=1e-4)


def test_fit_and_covariances_equal_those_of_the_algebraic_model(declaration):
    fit = pyestim.fit([through(declaration)])
    np.testing.assert_allclose(fit.theta, [19.1426, 0.53109], rtol=1e-5)  # Bates and Watts 1988
    assert_same_fit(fit, pyestim.fit([oxygen()]))


def test_nested_calls_obey_the_chain_rule(declaration):
    def nested(f, m, t):
        return pyo.sqrt(f(m.a**2, "exponential", m.k, f(t, "exponential", 1.5, m.k * t)))

    def plain(a, form, k, t):
        return a * (1 - pyo.exp(-k * t))

    fit = pyestim.fit([through(declaration, lambda m, t: nested(m.f, m, t))])
    reference = pyestim.fit([Curve(lambda m, t: nested(plain, m, t), START, DAYS, DEMAND)])
    assert_same_fit(fit, reference)


def test_plug_in_steps_back_from_where_the_function_fails(declaration):
    m = pyo.ConcreteModel()
    m.f = pyo.ExternalFunction(**declaration)
    m.k = pyo.Var(initialize=3)  # The first Newton step goes below zero.
    m.half = pyo.Constraint(expr=m.f(2, "exponential", m.k, 1) == m.f(2, "exponential", 0.25, 2))
    pyo.assert_optimal_termination(pyo.SolverFactory("pyestim.ipopt").solve(m))
    assert m.k.value == pytest.approx(0.5, rel=1e-7)


def test_a_reported_error_is_not_taken_for_a_value(declaration):
    with pytest.raises(pyestim.ModelError, match=r"'run'.*cannot be evaluated.*response\[0\]"):
        pyestim.fit([through(declaration, start={"a": 15, "k": -1})])


def test_text_argument_selects_the_form(library):
    declaration = {"library": library, "function": "saturation"}
    fit = pyestim.fit([through(declaration, lambda m, t: m.f(m.a, "hyperbolic", m.k, t))])
    reference = Curve(lambda m, t: m.a * m.k * t / (1 + m.k * t), START, DAYS, DEMAND)
    assert_same_fit(fit, pyestim.fit([reference]))


def test_other_processes_load_the_library_and_the_closure(library):
    def call(m, t):
        if m.component("g") is None:
            m.g = pyo.ExternalFunction(lambda x: 2 * x, lambda args, fixed: [2])
        return m.g(m.f(m.a, "exponential", m.k, t)) / 2

    fit = pyestim.fit([through({"library": library, "function": "saturation"}, call)])
    expected = pyestim.fit([oxygen()]).intervals("profile", 0.8)[["lower", "upper"]]
    found = fit.intervals("profile", 0.8, n_jobs=2)[["lower", "upper"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("x", [0.0, 1e-13, 1e-6, 2.0])
def test_differences_hold_for_tiny_arguments_at_the_edge_of_the_domain(x):
    def guarded(x):
        if x < 0:
            raise ValueError
        return math.exp(x)

    external = External("f", (None,), (False,), callbacks=(guarded, None, None, None))
    assert external.expand(np.array([x]), 1)[1] == pytest.approx(math.exp(x), rel=1e-8)


def test_a_bug_in_a_callback_is_reported_with_its_cause():
    def buggy(a, form, k, t):
        return {}[form]

    with pytest.raises(pyestim.ModelError, match="function f raised KeyError") as caught:
        pyestim.fit([through({"function": buggy})])
    assert isinstance(caught.value.__cause__, KeyError)

    m = through({"function": buggy}).get_labeled_model()
    with pytest.raises(pyestim.ModelError, match="function f raised KeyError"):
        pyo.SolverFactory("pyestim.ipopt").solve(m)


def test_gradient_of_the_wrong_length_is_refused():
    with pytest.raises(pyestim.ModelError, match=r"gradient of the external function f.*4 numbers"):
        pyestim.fit([through({"function": value, "gradient": lambda args, fixed: [1, 2]})])


def test_missing_library_or_function_is_named(library, tmp_path):
    with pytest.raises(pyestim.ModelError, match=r"'run'.*no function 'other'.*saturation"):
        pyestim.fit([through({"library": library, "function": "other"})])
    with pytest.raises(pyestim.ModelError, match=r"'run'.*absent\.so.*cannot be loaded"):
        pyestim.fit([through({"library": str(tmp_path / "absent.so"), "function": "f"})])


def solve_for_six(library, function, arguments=lambda x: (x,)):
    m = pyo.ConcreteModel()
    m.f, m.x = pyo.ExternalFunction(library=library, function=function), pyo.Var(initialize=1)
    m.six = pyo.Constraint(expr=m.f(*arguments(m.x)) == 6)
    pyo.SolverFactory("pyestim.ipopt").solve(m)
    return m.x.value


def test_a_library_may_print_parse_and_sort(chatty, capfd):
    assert solve_for_six(chatty, "scaled") == pytest.approx(2)
    printed = capfd.readouterr()
    assert "median 3" in printed.out and "a remark" in printed.err


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("scaled", lambda x: (x, x), "takes 1 argument.*with 2"),
        ("two_or_more", lambda x: (x,), "at least 2 argument.*with 1"),
        ("two_or_more", lambda x: (x, "text"), "only numbers"),
        ("text", lambda x: (x,), "gives text"),
        ("secret", lambda x: (x,), "calls Crypto"),
    ],
)
def test_a_call_that_would_crash_is_refused(chatty, function, arguments, message):
    with pytest.raises(pyestim.ModelError, match=message):
        solve_for_six(chatty, function, arguments)


def test_a_fit_with_a_lambda_is_pickled():
    fit = pyestim.fit([through({"function": lambda *args: value(*args)})])
    ends = pickle.loads(pickle.dumps(fit)).intervals("profile").loc["k", ["lower", "upper"]]
    np.testing.assert_allclose(ends.astype(float), [0.131398, 1.808170], rtol=1e-4)
