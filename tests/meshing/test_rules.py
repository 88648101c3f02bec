"""However a feed is written, the model is solved with it. The data are simulated.

The generated models draw most ways of writing. These are the cases that they leave out.
"""

import bisect
import logging
import math
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from kinetics import assert_right, discretise, kinds, noisy, reference
from pyomo.dae import ContinuousSet, DerivativeVar
from pytest import approx
from scipy import integrate

import pyestim

TIMES = np.linspace(0.5, 10, 20)
PLAN = pd.DataFrame({"on": [2], "off": [5]})


def tank(feed=None, scheme=None, nfe=20):
    """x' = feed(m, t) - k·x from x = 0. Without a feed, the caller adds the balance."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.k, m.x = pyo.Var(initialize=0.5), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.k.fix()
    m.x[0].fix(0)
    return m if feed is None else fed(m, feed, scheme, nfe)


def fed(m, feed, scheme=None, nfe=20):
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == feed(m, t) - m.k * m.x[t])
    discretise(m, scheme, nfe)
    return m


def content(feed, breaks=(), k=0.5):
    """By quadrature."""

    def at(t):
        inner = [time for time in breaks if time < t] or None
        return integrate.quad(lambda s: feed(s) * math.exp(k * (s - t)), 0, t, points=inner)[0]

    return np.array([at(t) for t in TIMES])


def simulated(m):
    return pyestim.simulate(m, "x", at=TIMES)["predicted"].to_numpy()


def measured(m, data):
    pyestim.label_unknowns(m, m.k)
    pyestim.label_outputs(m, m.x, pd.Series(data, TIMES))
    return pyestim.Experiment(m)


def pulse(t):
    return float(2 < t <= 5)


PULSED = content(pulse, (2, 5))
WAYS_TO_PULSE = {
    "a cell of a table": lambda m, t: 1.0 if PLAN["on"][0] < t <= PLAN["off"][0] else 0.0,
    "a float of the time": lambda m, t: pulse(float(t)),
    "a search": lambda m, t: [0, 1, 0][bisect.bisect_left([2, 5], t)],
    "a search of an array": lambda m, t: np.searchsorted([2, 5], t) % 2,
    "a text": lambda m, t: pulse(float(f"{t!r}")),
    "a test of its type": lambda m, t: pulse(t) if type(t) in (int, float) else 0.0,
    "an error that is caught": lambda m, t: forgiving(t),
    "a sign": lambda m, t: (math.copysign(1, t - 2) - math.copysign(1, t - 5)) / 2,
}


def forgiving(t):
    try:
        return float(math.sqrt((t - 2) * (5 - t)) >= 0)
    except (ValueError, TypeError):
        return 0.0


@pytest.mark.parametrize("way", WAYS_TO_PULSE)
def test_a_pulse_is_found_however_the_rule_looks_at_its_time(way):
    assert simulated(tank(WAYS_TO_PULSE[way])) == approx(PULSED, abs=3e-4)


@pytest.mark.parametrize("kind", ["rule", "default", "fixed Var", "schedule"])
@pytest.mark.parametrize("read", [lambda u: u, pyo.value], ids=["as it is", "by value"])
def test_an_input_is_followed_between_the_points_of_the_model(kind, read):
    m = tank()
    if kind == "rule":
        m.u = pyo.Param(m.t, initialize=lambda m, t: pulse(t))
    elif kind == "default":
        m.u = pyo.Param(m.t, default=lambda m, t: pulse(t), mutable=True)
    elif kind == "fixed Var":
        m.u = pyo.Var(m.t, initialize=lambda m, t: pulse(t))
        m.u.fix()
    else:
        m.u = pyo.Param(m.t, default=0.0, mutable=True)
        pyestim.schedule(m.u, {0: 0, 2: 1, 5: 0})
    assert simulated(fed(m, lambda m, t: read(m.u[t]))) == approx(PULSED, abs=3e-4)


def test_a_narrow_peak_between_the_measurements_is_not_stepped_over():
    def peak(t):
        return 20 * math.exp(-(((t - 6.27) / 0.02) ** 2))

    assert simulated(tank(lambda m, t: peak(t))) == approx(content(peak, (6.1, 6.4)), abs=3e-4)


def test_a_rule_that_reads_a_block_for_each_time():
    m = tank()

    @m.Block(m.t)
    def pump(b, t):
        b.flow = pyo.Expression(expr=pulse(t))

    assert simulated(fed(m, lambda m, t: m.pump[t].flow)) == approx(PULSED, abs=3e-4)


def test_a_rule_that_skips_the_start_by_a_tolerance():
    m = tank()
    m.balance = pyo.Constraint(
        m.t, rule=lambda m, t: pyo.Constraint.Skip if t < 1e-8 else m.dx[t] == 1 - m.k * m.x[t]
    )
    assert simulated(m) == approx(content(lambda t: 1), abs=3e-4)


def test_a_rule_that_only_compares_its_time_is_not_called_at_every_node(capsys):
    def feed(m, t):
        print()
        return pulse(t)

    m = tank(feed)
    points = len(pyestim.fit(measured(m, PULSED + 1e-7 * np.sin(TIMES))).models()[0].t)
    assert len(capsys.readouterr().out) < points


def test_runs_from_a_loop_keep_their_own_settings():
    runs, settings, pump = [], {}, SimpleNamespace()
    for rate in (1, 2, 3):
        settings["rate"], pump.stop = rate, 2 + rate
        m = tank(lambda m, t: settings["rate"] * (t <= pump.stop))
        exact = content(lambda t, rate=rate: rate * (t <= 2 + rate), [2 + rate])
        runs.append(measured(m, noisy(exact, 1e-3, rate)))
    fit = pyestim.fit(runs)
    assert (fit.theta["k"], fit.sigma) == (approx(0.5, abs=3e-4), approx(1e-3, rel=0.3))


def test_a_setting_that_was_overwritten_before_it_could_be_seen_is_refused():
    models = []
    for rate in (1, 2):
        m = tank()
        m.balance = pyo.Constraint(
            m.t,
            rule=lambda m, t: m.dx[t] == (rate if 2 < t <= 5 else 0) - m.k * m.x[t],  # noqa: B023
        )
        models.append(m)
    with pytest.raises(pyestim.ModelError, match=r"balance.* reads `rate`"):
        pyestim.fit([measured(m, PULSED) for m in models])


def wave(t):
    return 1 + math.sin(t)


@pytest.mark.parametrize("scheme", ["BACKWARD", "LAGRANGE-RADAU"])
def test_a_smooth_input_that_was_set_point_by_point_is_no_staircase(scheme):
    m = tank()
    m.u = pyo.Var(m.t)
    fed(m, lambda m, t: m.u[t], scheme)
    for t in m.t:
        m.u[t].fix(wave(t))
    data = noisy(content(wave))
    fit = pyestim.fit(measured(m, data), mesh="refine")
    assert_right(fit, reference(lambda k: content(wave, k=k[0]), data, [0.5]))


def test_an_input_that_is_neither_smooth_nor_steps_gets_a_note():
    m = tank()
    m.u = pyo.Var(m.t)
    fed(m, lambda m, t: m.u[t], "BACKWARD")
    levels = np.random.default_rng(0).uniform(0, 2, len(m.t))
    for t, level in zip(m.t, levels, strict=True):
        m.u[t].fix(level)

    def held(k):
        return content(lambda t: levels[math.ceil(2 * t)], TIMES, k[0])

    data = noisy(held([0.5]))
    fit = pyestim.fit(measured(m, data), mesh="refine")
    assert_right(fit, reference(held, data, [0.5]))
    assert "rough_input" in kinds(fit)


def test_a_sum_over_the_users_mesh_is_not_taken_for_checked():
    m = tank(lambda m, t: wave(t), "LAGRANGE-RADAU")
    m.mean = pyo.Var(initialize=1)
    m.averaging = pyo.Constraint(expr=m.mean * len(m.t) == sum(m.x.values()))
    with pytest.warns(pyestim.PyestimWarning, match="all the points of your mesh in averaging"):
        assert "mesh_unchecked" in kinds(pyestim.fit(measured(m, noisy(content(wave)))))


def test_a_copy_of_the_model_has_its_solved_scalars():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.k, m.rate, m.x = pyo.Var(initialize=1), pyo.Var(initialize=7), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.law = pyo.Constraint(expr=m.rate == 2 * m.k)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == pulse(t) - m.rate * m.x[t])
    fit = pyestim.fit(measured(m, noisy(PULSED)))
    assert fit.models()[0].rate.value == approx(2 * fit.theta["k"])
    assert fit.predict("rate")["stderr"].item() == approx(2 * fit.stderr()["k"])


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU"])
def test_fits_in_threads_do_not_disturb_each_other(scheme):
    class Run:
        def __init__(self, rate):
            self.rate, self.data = rate, noisy(rate * content(wave), seed=rate)

        def get_labeled_model(self):
            m = tank(lambda m, t: self.rate * wave(t), scheme)
            return measured(m, self.data).get_labeled_model()

    def estimate(run):
        return pyestim.fit(run).theta["k"]

    logger, runs = logging.getLogger("pyomo"), [Run(rate) for rate in range(1, 5)]
    before = (logger.level, list(logger.handlers), logger.propagate)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(estimate, runs))
    assert found == [estimate(run) for run in runs]
    assert (logger.level, logger.handlers, logger.propagate) == before
