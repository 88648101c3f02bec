"""However a feed is written, the model is solved with it. The data are simulated.

The generated models draw most ways of writing. These are the cases that they leave out.
"""

import bisect
import collections
import dataclasses
import logging
import math
import operator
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

    (m := tank(feed)).k.fix(20)
    nodes = len(pyestim.simulate(m, "x"))
    assert len(capsys.readouterr().out) < nodes / 2


def test_runs_from_a_loop_keep_their_own_settings():
    runs, settings, pump = [], {}, SimpleNamespace()
    for rate in (1, 2, 3):
        settings["rate"], pump.stop = rate, 2 + rate
        m = tank(lambda m, t: settings["rate"] * (t <= pump.stop))
        exact = content(lambda t, rate=rate: rate * (t <= 2 + rate), [2 + rate])
        runs.append(measured(m, noisy(exact, 1e-3, rate)))
    fit = pyestim.fit(runs)
    assert (fit.theta["k"], fit.sigma) == (approx(0.5, abs=3e-4), approx(1e-3, rel=0.3))


class Settings:
    rate = 0

    def feed(self, t):
        return SHARED["rate"] * pulse(t)


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float = 0


SHARED, SLOTTED, LOG = {}, Slotted(), pd.DataFrame({"rate": np.zeros(100_000)})
VECTORIZED = np.vectorize(lambda t: SHARED["rate"] * pulse(t))
PLACES_FOR_A_SETTING = {
    "a class": lambda m, t: Settings.rate * pulse(t),
    "a method": lambda m, t, settings=Settings(): settings.feed(t),  # noqa: B008
    "slots": lambda m, t: SLOTTED.rate * pulse(t),
    "the model": lambda m, t: m.settings["rate"] * pulse(t),
    "a long table": lambda m, t: LOG["rate"].iloc[0] * pulse(t),
    "np.vectorize": lambda m, t: float(VECTORIZED(t)),
}


@pytest.mark.parametrize("place", PLACES_FOR_A_SETTING)
def test_a_setting_is_kept_wherever_it_lives(place):
    runs = []
    for rate in (1.0, 3.0):
        Settings.rate = SHARED["rate"] = SLOTTED.rate = LOG["rate"] = rate
        (m := tank()).settings = SHARED
        runs.append(pyestim.Experiment(fed(m, PLACES_FOR_A_SETTING[place])))
    assert simulated(runs[0]) == approx(PULSED, abs=3e-4)
    assert (Settings.rate, runs[0].model.settings is SHARED) == (3, True)


def test_objects_keep_their_identity_and_containers_their_items():
    feed, other = Settings(), Settings()
    rates, counts = {feed: 0.5}, collections.Counter(A=2)
    cells = np.array([pd.NA, 1], dtype=object)
    for _ in range(2):
        (m := tank()).streams = pyo.Set(initialize=[feed, other])
        fed(
            m,
            lambda m, t: (
                sum(rates.get(s, 0) for s in m.streams) * counts["A"] * cells[1] * pulse(t)
            ),
        )
        assert simulated(pyestim.Experiment(m)) == approx(PULSED, abs=3e-4)


def test_rules_that_work_only_at_some_points_do_no_harm():
    m = tank()
    m.x.unfix()
    m.unused = pyo.Expression(m.t, rule=lambda m, t: m.x[t] / t if t else pyo.Expression.Skip)
    m.y = pyo.Var(m.t, bounds=lambda m, t: (0, {0: 5, 10: 6}[t]))
    m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t])

    @m.Constraint(m.t)
    def balance(m, t):
        if t == 0:
            m.x[t].fix(0)
            return pyo.Constraint.Skip
        return m.dx[t] == pulse(t) - m.k * m.x[t]

    assert simulated(m) == approx(PULSED, abs=3e-4)


def test_a_constraint_that_is_built_again_has_the_new_settings():
    settings = {"rate": 3}

    def feed(m, t):
        return settings["rate"] * pulse(t)

    pyestim.Experiment(m := tank(feed))
    settings["rate"] = 1
    m.del_component(m.balance)
    assert simulated(pyestim.Experiment(fed(m, feed))) == approx(PULSED, abs=3e-4)


def fixing_its_input(m):
    m.u = pyo.Var(m.t)
    fed(m, lambda m, t: (m.u[t].fix(pulse(t)), m.u[t])[1])


def with_a_constraint_at_some_times(m):
    @m.Block(m.t)
    def pump(b, t):
        b.u = pyo.Var()
        if pulse(t):
            b.on = pyo.Constraint(expr=b.u == 1)
        else:
            b.u.fix(0)

    fed(m, lambda m, t: m.pump[t].u)


def with_numbers_at_its_points(m):
    m.t.update([2, 5])
    m.u = pyo.Param(m.t, initialize={0: 0, 2: 1, 5: 1, 10: 0})
    m.x[2], m.x[5], m.dx[2], m.dx[5] = 0, 0, 0, 0
    fed(m, lambda m, t: m.u[t])


def overriding_a_schedule(m):
    m.u = pyo.Var(m.t)
    pyestim.schedule(m.u, {0: 0, 2: 1, 5: 0})
    fed(m, lambda m, t: m.u[t]).u.fix(2)


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (fixing_its_input, r"fixes, sets or adds u\[\*\]"),
        (with_a_constraint_at_some_times, r"fixes, sets or adds pump\[\*\].on"),
        (with_numbers_at_its_points, r"balance\[\*\] changes along t"),
        (overriding_a_schedule, "set to 2 after it was given a schedule"),
    ],
)
def test_a_feed_that_cannot_be_followed_is_refused(write, reason):
    write(m := tank())
    with pytest.raises(pyestim.ModelError, match=reason):
        simulated(m)


def test_a_clone_whose_rule_reads_its_template_is_refused():
    template = tank()
    template.rate = pyo.Param(initialize=3, mutable=True)
    clone = fed(template, lambda m, t: template.rate if pulse(t) else 0).clone()
    clone.rate = 1
    with pytest.raises(pyestim.ModelError, match="reads rate of another model"):
        simulated(clone)


def test_a_short_pulse_in_a_table_of_minutes():
    log = pd.Series([0, 120.0, 0], [0, 200, 200.5])
    exact = content(lambda t: 120 * (200 < 60 * t < 200.5), (200 / 60, 200.5 / 60))
    assert simulated(tank(lambda m, t: log.asof(60 * t))) == approx(exact, abs=3e-4)


@pytest.mark.parametrize("passes", [operator.gt, operator.ge])
@pytest.mark.parametrize("kind", ["Expression", "Var", "Param"])
@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU"])
def test_a_measurement_at_a_switch_is_on_the_side_that_the_rule_says(passes, kind, scheme):
    m = tank(lambda m, t: pulse(t))
    m.gain = pyo.Param(m.t, initialize=lambda m, t: 1.0 + passes(t, 5), mutable=True)
    if kind == "Var":
        m.y = pyo.Var(m.t)
        m.sensor = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == (1 + passes(t, 5)) * m.x[t])
    elif kind == "Param":
        m.y = pyo.Expression(m.t, rule=lambda m, t: m.gain[t] * m.x[t])
    else:
        m.y = pyo.Expression(m.t, rule=lambda m, t: (1 + passes(t, 5)) * m.x[t])
    discretise(m, scheme)
    gain = 1 + passes(TIMES, 5)
    assert list(pyestim.simulate(m, "y", at=TIMES)["predicted"]) == approx(gain * PULSED, abs=5e-4)
    data = noisy(gain * PULSED)
    pyestim.label_unknowns(m, m.k)
    pyestim.label_outputs(m, m.y, pd.Series(data, TIMES))
    fit = pyestim.fit(pyestim.Experiment(m))
    assert_right(fit, reference(lambda k: gain * content(pulse, (2, 5), k[0]), data, [0.5]))
    predicted = fit.predict("y", at=TIMES)["predicted"]
    assert list(predicted) == approx(gain * content(pulse, (2, 5), fit.theta["k"]), abs=2e-4)


def test_simulate_says_when_a_value_or_a_bound_has_no_effect():
    m = tank()
    m.stop = pyo.Param(initialize=5, mutable=True)
    fed(m, lambda m, t: float(t < pyo.value(m.stop)))
    with pytest.warns(pyestim.PyestimWarning, match="no equation holds stop"):
        pyestim.simulate(m, "x", theta={"stop": 6})
    m.x.setub(1)
    with pytest.warns(pyestim.PyestimWarning, match="breaks the bound of x"):
        pyestim.simulate(m, "x")


def test_simulate_says_when_a_result_is_not_a_number():
    m = tank(lambda m, t: pulse(t))
    m.share = pyo.Expression(m.t, rule=lambda m, t: m.x[t] / (m.x[t] + m.dx[t] ** 2))
    with pytest.warns(pyestim.PyestimWarning, match=r"NaN for share\[1"):
        found = pyestim.simulate(m, "share", at=[1, 4])["predicted"]
    assert list(np.isnan(found)) == [True, False]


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
