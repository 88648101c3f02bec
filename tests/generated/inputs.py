"""What an input is: its shape in time, its exact value, and where it is not smooth."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .equations import ACTIVATION, ROOM_TEMPERATURE

STEPPED = ("constant", "step", "long pulse", "short pulse", "periodic pulse", "table of steps")
JOINED = ("ramp", "interpolated table")
SMOOTH = ("sine", "peak")
SHAPES = STEPPED + JOINED + SMOOTH


@dataclass(frozen=True)
class Clock:
    """The run in the model's time, and the unit in which the input's own times are noted."""

    start: float
    horizon: float
    scale: float  # the input's units in one of the model's
    whole: bool  # whether the input's times are whole numbers

    @property
    def end(self):
        return round(self.start + self.horizon, 6)

    def span(self, fraction):
        tick = 1 if self.whole else self.horizon * self.scale / 500
        return round(tick * max(1, round(fraction * self.horizon * self.scale / tick)), 12)

    def moment(self, fraction):
        return self.span(self.start / self.horizon + fraction)

    def in_model(self, time):
        return round(time / self.scale, 12)


@dataclass(frozen=True)
class Input:
    """A shape from 0 to 1, stretched from `low` to `high`. Its times are in the clock's unit."""

    shape: str
    clock: Clock
    marks: dict  # the times that define the shape, by name
    times: tuple = ()  # with `heights`, the shape as a table, unless it is smooth
    heights: tuple = ()
    low: float = 0.0
    high: float = 1.0

    @property
    def levels(self):
        return [self.low + (self.high - self.low) * height for height in self.heights]

    def breaks(self):
        """The model's times inside the run that an integrator must not step over."""
        times = self.times
        if self.shape == "peak":
            times = [self.marks["centre"] + n * self.marks["width"] for n in (-6, -2, 0, 2, 6)]
        times = map(self.clock.in_model, times)
        return [t for t in times if self.clock.start < t < self.clock.end]

    def at(self, t):
        time = t * self.clock.scale
        if self.shape == "sine":
            height = 0.5 + 0.5 * np.sin(2 * np.pi * time / self.marks["period"])
        elif self.shape == "peak":
            height = np.exp(-0.5 * ((time - self.marks["centre"]) / self.marks["width"]) ** 2)
        elif self.shape in JOINED:
            height = np.interp(time, self.times, self.heights)
        else:
            height = np.take(self.heights, np.searchsorted(self.times, time, "right") - 1)
        return self.low + (self.high - self.low) * height


def draw_clock(random, whole):
    horizon = random.choice([0.01, 0.05, 0.5, 1, 4, 10, 24, 60, 100, 600, 1000, 3600, 10000])
    start = random.choice([0, 0, 0, horizon / 2, 2 * horizon])
    scale = random.choice([1, 1, 1, 1, 60, 1 / 60])
    if whole:  # Whole numbers need a unit that is small beside the run.
        scale = next(each for each in (scale, 1, 60, 3600, 60000) if each * horizon >= 60)
    return Clock(start, horizon, scale, whole)


def draw_shape(random, shape, clock):
    on = clock.moment(random.uniform(0.1, 0.5))
    if shape == "constant":
        return Input(shape, clock, {}, (0,), (1,))
    if shape == "step":
        return Input(shape, clock, {"on": on}, (0, on), (0, 1))
    if shape == "sine":  # A whole number of periods makes it equal at both ends.
        return Input(shape, clock, {"period": clock.span(1 / random.choice([1, 2, 2.7, 4, 5]))})
    if shape == "peak":
        width = clock.span(random.choice([0.002, 0.006, 0.02]))
        return Input(shape, clock, {"centre": on, "width": width})
    if shape == "periodic pulse":
        period = clock.span(random.choice([0.2, 0.25, 0.3]))
        width = clock.span(random.choice([0.004, 0.02, 0.1]))
        cycles = range(math.ceil(clock.end * clock.scale / period) + 1)
        times = tuple(round(n * period + lag, 12) for n in cycles for lag in (0, width))
        return Input(shape, clock, {"period": period, "width": width}, times, (1, 0) * len(cycles))
    if "table" in shape:
        twentieths = sorted(random.sample(range(1, 19), random.randint(3, 6)))
        times = (0, *(clock.moment(n / 20) for n in twentieths))
        heights = [round(random.uniform(0.1, 1), 2) for _ in times]
        if random.random() < 0.6:
            heights[0] = heights[-1] = 0
            if shape in JOINED:  # The run may start after the table does.
                heights[1] = 0
        return Input(shape, clock, {}, times, tuple(heights))
    lengths = [0.002, 0.004, 0.01] if shape == "short pulse" else [0.15, 0.3, 0.4]
    off = round(on + clock.span(random.choice(lengths)), 12)
    heights = (0, 0, 1) if shape == "ramp" else (0, 1, 0)
    return Input(shape, clock, {"on": on, "off": off}, (0, on, off), heights)


def draw_input(random, shape, clock, role):
    """The briefer an input, the higher it is, so that losing it always shows."""
    unit = draw_shape(random, shape, clock)
    mean = float(unit.at(np.linspace(clock.start, clock.end, 5001)).mean())
    if role in ("feed", "flow"):
        low = random.choice([0, 0, 0.2]) / clock.horizon
        high = low + random.uniform(0.4, 1.0) / mean / clock.horizon
    else:
        low = random.choice([0.5, 1.0])
        high = low + random.uniform(0.1, 0.3) / mean
    if role == "temperature":  # those that speed the reaction by these factors
        low, high = (1 / (1 / ROOM_TEMPERATURE - math.log(f) / ACTIVATION) for f in (low, high))
    return replace(unit, low=float(f"{low:.4g}"), high=float(f"{high:.4g}"))
