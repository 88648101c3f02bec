"""Says what the text of one cell is: a number, a missing value, a date, a unit or a word."""

import re
from enum import Enum, auto

from pyestim.tables.grid import StoredNumber, UncomputedFormula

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


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()
    DATE = auto()
    UNUSABLE = auto()  # stands for a measurement, but gives no number: <0.01, #DIV/0!
    WORD = auto()


VALUE_KINDS = (Kind.NUMBER, Kind.DATE, Kind.UNUSABLE)

_MISSING = frozenset(
    {
        *("", "NA", "N/A", "n/a", "<NA>", "NaN", "nan", "-NaN", "-nan", "NULL", "null", "None"),
        *("#N/A", "#NA", "#N/A N/A", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
        *("#NV", "#N/D", "#N/B", "n.d.", "N.D.", "n.d", "n. d.", "n.a.", "N.A.", "n/d", "N/D"),
        *("-", "--", "---", "–", "—", "−"),
    }
)
# These could be labels too, so they are missing only among numbers.
_MISSING_AMONG_NUMBERS = frozenset({"nd", "ND", "na", "NAN", "Nan", "none", "Null", ".", "?"})

PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
_TO_ASCII = str.maketrans(
    "−–‐‑－＋．，\xa0\u202f\u2009’０１２３４５６７８９", "-----+.,   '0123456789"
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_POWER_OF_TEN = re.compile(r" ?[x×*·] ?10(?:\^([+-]?[0-9]+)|([⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+))$")
# 1D2 and 1.5-100 are more likely a label and a range, so Fortran needs more to go on.
_FORTRAN = re.compile(
    r"([+-]?\d*[.,]\d*|[+-]?\d+(?=.[+-]))[dD]([+-]?\d+)|([+-]?\d?\.\d{3,})([+-]\d{3})"
)
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?(?<!,)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_TIME = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AP]M)?(?: ?(?:Z|UTC|[+-]\d\d:?\d\d))?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
    r"|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?, \d{4}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[T ]+{_TIME})?|{_TIME}", re.IGNORECASE)
_UNUSABLE = re.compile(
    r"[<>≤≥＜＞~≈]=?\s*(?:[-+−]?[.,]?\d.*|L?LO[DQ]|M?DL)|#[A-Z/0]+[!?]|#{3,}|\*{3,}"
    r"|\(\d+[.,]\d+\)|\d+[.,]\d+[-*]|[-+−]?[\d.,]+ ?(?:±|\+/-) ?[\d.,]+"
)
_NUMBER_IN_TEXT = re.compile(r"(?<![\w.])\.?\d")
_VALUE_IN_TEXT = re.compile(r"[:=] *[-+]?\.?\d|(?<![\w.])\d+\.\d+(?![.\d])")
_LIMIT = re.compile(r"([<≤＜>≥＞])=?\s*(.+)")


def split_limit(text: str) -> tuple[int, str]:
    """For `<0.01`, -1 and the number; for `>5`, 1 and the number; and else 0 and the text."""
    match = _LIMIT.fullmatch(text)
    if not (match and (as_number(match[2], ".") or as_number(match[2], ","))):
        return 0, text
    return -1 if match[1] in "<≤＜" else 1, match[2]


def mentions_number(text: str) -> bool:
    """Whether any word of the text is a number. A date or a time of day is none."""
    return _NUMBER_IN_TEXT.search(_DATE.sub("", text)) is not None


def states_value(text: str) -> bool:
    """As "T = 300" and "Flow 2.5 L/min" do, and "Reactor 3" does not."""
    return _VALUE_IN_TEXT.search(_DATE.sub("", text)) is not None


def is_missing(text: str) -> bool:
    return text in _MISSING or text in _MISSING_AMONG_NUMBERS


def is_missing_label(text: str) -> bool:
    return text in _MISSING


def as_number(text: str, decimal: str) -> str | None:
    """The number as Python spells it, or None if it is not one with this decimal mark."""
    if isinstance(text, StoredNumber):
        return text
    text = text.translate(_TO_ASCII).removeprefix("'")
    if not _NUMBER[decimal].fullmatch(text):
        if _INFINITY.fullmatch(text):
            return text
        text = _with_plain_exponent(text)
        if not _NUMBER[decimal].fullmatch(text):
            return None
    for grouping in (" ", "'", "," if decimal == "." else "."):
        text = text.replace(grouping, "")
    return text.replace(",", ".")


def _with_plain_exponent(text: str) -> str:
    if fortran := _FORTRAN.fullmatch(text):
        return "e".join(part for part in fortran.groups() if part)
    return _POWER_OF_TEN.sub(lambda m: "e" + (m[1] or m[2].translate(_SUPERSCRIPTS)), text)


def kind_of(text: str, na_values: frozenset[str] = frozenset()) -> Kind:
    if is_missing(text) or text in na_values:
        return Kind.MISSING
    if PLAIN_NUMBER.fullmatch(text) or as_number(text, ".") or as_number(text, ","):
        return Kind.NUMBER
    if isinstance(text, UncomputedFormula) or _UNUSABLE.fullmatch(text):
        return Kind.UNUSABLE
    return Kind.DATE if _DATE.fullmatch(text) else Kind.WORD


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def without_brackets(unit: str) -> str:
    enclosed = re.fullmatch(r"\[([^\[\]]*)\]|\(([^()]*)\)", unit)
    return (enclosed[1] or enclosed[2] or "").strip() if enclosed else unit
