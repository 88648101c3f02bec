"""Numbers as text, with as many digits as their uncertainty supports."""

import math
from collections.abc import Sequence


def number(value: float, digits: int = 5) -> str:
    """A number to a fixed count of significant digits; a dash if it is missing."""
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def to_precision(values: Sequence[float], uncertainty: float) -> list[str]:
    """Values rounded to the third digit of `uncertainty`, all with the first one's power of ten."""
    if not (0 < uncertainty < math.inf and math.isfinite(values[0])):
        return [number(value, 6) for value in values]
    if uncertainty > 1e3 * abs(values[0]) > 1e-9 * uncertainty:
        return [number(value, 3) for value in values]  # Rounding would leave nothing of the first.
    size = math.floor(math.log10(max(abs(values[0]), uncertainty)))
    last = max(math.floor(math.log10(uncertainty)) - 2, size - 11)
    power = 0 if -3 <= size <= 5 else size

    def show(value: float) -> str:
        if not math.isfinite(value) or abs(value) > 10.0 ** (size + 4):
            return number(value, 4)
        rounded = round(value / 10.0**power, power - last) + 0.0
        return f"{rounded:.{max(power - last, 0)}f}" + (f"e{power:+03d}" if power else "")

    return [show(value) for value in values]
