"""Recognises units, to tell a row of them from a row of names."""

import re

_PREFIXED = "s|m|g|L|l|mol|M|Pa|bar|J|W|Wh|V|A|N|Hz|S|Ω|Ohm|ohm|cal|Da|eq|AU"
_PLAIN = (
    "K|C|F|h|d|1|(?i:sec|secs|seconds?|mins?|minutes?|hrs?|hours?|days?|kelvin|celsius"
    "|deg ?[CFKR]?|degrees?|atm|psi[ag]?|bar[ag]|torr|mmHg|pp[mbt]v?|rpm|sccm|slpm|lpm|gpm|cP"
    "|lb|lbmol|ft|in|gal|btu|moles?|lit(?:er|re)s?|grams?|met(?:er|re)s?|volts?|counts?|cps"
    r"|a\.?u\.?|percent|fraction|frac|dimensionless|unitless|rad|ntu|od)"
)
_FACTOR = rf"(?:[pnuµμmcdhkMG]?(?:{_PREFIXED})|{_PLAIN})(?:\^?[-−]?\d|[⁻¹²³]+)?"
_UNIT = re.compile(
    rf"{_FACTOR}(?:[ *·.]{_FACTOR})*|{_FACTOR}(?:[ *·.]{_FACTOR})* ?/.+"
    r"|[\[(].*[\])]|[°º℃].{0,2}|(?:wt|mol|vol|w|v)?[-. ]?[%‰]"
)


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def without_brackets(unit: str) -> str:
    enclosed = re.fullmatch(r"\[([^\[\]]*)\]|\(([^()]*)\)", unit)
    return (enclosed[1] or enclosed[2] or "").strip() if enclosed else unit
