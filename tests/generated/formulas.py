"""The ways to compute each shape of input from a time `t` and the settings `s` of a run."""

import bisect
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo

NUMBERS = ("float", "int", "np.float64", "np.int64", "DataFrame of floats", "DataFrame of ints")


def settings_of(signal, numbers):
    """The numbers that define an input, in the types in which a user might hold them."""
    plain = int if signal.clock.whole else float
    marks = {name: plain(time) for name, time in signal.marks.items()}
    times, levels = [plain(time) for time in signal.times], signal.levels
    if numbers.startswith("np."):
        marks = {name: np.array(time)[()] for name, time in marks.items()}
        times, levels = np.array(times), np.array(levels)
    elif numbers.startswith("DataFrame"):
        sheet, log = pd.DataFrame([marks]), pd.DataFrame({"time": times, "level": levels})
        marks = {name: sheet.loc[0, name] for name in marks}
        times, levels = log["time"], log["level"]
    series = pd.Series(list(levels), list(times), dtype=float)
    return SimpleNamespace(
        low=signal.low, high=signal.high, times=times, levels=levels, series=series, **marks
    )


def between(s, height):
    return s.low + (s.high - s.low) * height


def last_row_reached(t, s):
    found = None
    for time, level in zip(s.times, s.levels, strict=True):
        if t >= time:
            found = level
    return found


def ramp_by_cases(t, s):
    if t < s.on:
        return s.low
    if t < s.off:
        return between(s, (t - s.on) / (s.off - s.on))
    return s.high


def joined_by_bisection(t, s):
    after = bisect.bisect_right(s.times, t)
    if after == len(s.times):
        return s.levels[after - 1]
    share = (t - s.times[after - 1]) / (s.times[after] - s.times[after - 1])
    return (1 - share) * s.levels[after - 1] + share * s.levels[after]


def pulse_by_expr_if(t, s):
    return pyo.Expr_if(t >= s.on, pyo.Expr_if(t < s.off, s.high, s.low), s.low)


def ramp_by_expr_if(t, s):
    rising = between(s, (t - s.on) / (s.off - s.on))
    return pyo.Expr_if(t <= s.on, s.low, pyo.Expr_if(t <= s.off, rising, s.high))


def pulse_by_cosine(t, s):
    phase = 2 * math.pi * (t - s.width / 2) / s.period
    return s.high if math.cos(phase) > math.cos(math.pi * s.width / s.period) else s.low


def sine(sin):
    return lambda t, s: between(s, 0.5 + 0.5 * sin(2 * math.pi * t / s.period))


def peak(exp):
    return lambda t, s: between(s, exp(-0.5 * ((t - s.centre) / s.width) ** 2))


LOOKUPS = {
    "np.searchsorted": lambda t, s: s.levels[np.searchsorted(s.times, t, side="right") - 1],
    "bisect": lambda t, s: s.levels[bisect.bisect_right(s.times, t) - 1],
    "Series.asof": lambda t, s: s.series.asof(t),
    "Series.loc": lambda t, s: s.series.loc[s.series.index <= t].iloc[-1],
    "loop over rows": last_row_reached,
}
PULSES = {
    "if": lambda t, s: s.high if s.on <= t < s.off else s.low,
    "if with and": lambda t, s: s.high if t > s.on and t <= s.off else s.low,
    "booleans": lambda t, s: between(s, (t >= s.on) * (t < s.off)),
    "float(t)": lambda t, s: s.high if s.on <= float(t) < s.off else s.low,
    "np.where": lambda t, s: float(np.where((t >= s.on) & (t < s.off), s.high, s.low)),
    "np.heaviside": lambda t, s: between(s, np.heaviside(t - s.on, 1) - np.heaviside(t - s.off, 1)),
    "pyo.Expr_if": pulse_by_expr_if,
}
INTERPOLATIONS = {
    "np.interp": lambda t, s: np.interp(t, s.times, s.levels),
    "bisect": joined_by_bisection,
}
# Those named "pyo." also take mutable Params for their settings.
FORMULAS = {
    "constant": {"number": lambda t, s: s.high, "pyo.value": lambda t, s: pyo.value(s.high)},
    "step": {
        "if": lambda t, s: s.high if t > s.on else s.low,
        "booleans": lambda t, s: between(s, t >= s.on),
        "float(t)": lambda t, s: s.low if float(t) < s.on else s.high,
        "np.heaviside": lambda t, s: between(s, np.heaviside(t - s.on, 1)),
        "pyo.Expr_if": lambda t, s: pyo.Expr_if(t >= s.on, s.high, s.low),
        **LOOKUPS,
    },
    "long pulse": PULSES | LOOKUPS,
    "short pulse": PULSES | LOOKUPS,
    "periodic pulse": {
        "if with %": lambda t, s: s.high if t % s.period < s.width else s.low,
        "math.fmod": lambda t, s: s.high if math.fmod(t, s.period) < s.width else s.low,
        "math.floor": lambda t, s: between(s, t - s.period * math.floor(t / s.period) < s.width),
        "np.mod": lambda t, s: between(s, np.mod(t, s.period) < s.width),
        "math.cos": pulse_by_cosine,
        "bisect": LOOKUPS["bisect"],
    },
    "table of steps": LOOKUPS,
    "ramp": {
        "if": ramp_by_cases,
        "min and max": lambda t, s: between(s, min(1, max(0, (t - s.on) / (s.off - s.on)))),
        "np.clip": lambda t, s: between(s, np.clip((t - s.on) / (s.off - s.on), 0, 1)),
        "pyo.Expr_if": ramp_by_expr_if,
        **INTERPOLATIONS,
    },
    "interpolated table": INTERPOLATIONS,
    "sine": {"math.sin": sine(math.sin), "np.sin": sine(np.sin), "pyo.sin": sine(pyo.sin)},
    "peak": {"math.exp": peak(math.exp), "np.exp": peak(np.exp), "pyo.exp": peak(pyo.exp)},
}


def formula_of(shape, name, scale):
    """The formula as a function of the model's time."""
    formula = FORMULAS[shape][name]
    if scale == 1:
        return formula
    if scale < 1:
        return lambda t, s: formula(t / round(1 / scale), s)
    return lambda t, s: formula(scale * t, s)
