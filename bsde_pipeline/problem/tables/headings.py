"""What a table's headings say: which variable a column holds, and in what unit."""

import re

PER_YEAR = {"days": 365, "weeks": 52, "months": 12, "years": 1}
FRACTIONS = {"percent": 1e-2, "basis points": 1e-4}

_UNITS = {
    "days": {"day", "days", "dte"},
    "weeks": {"week", "weeks", "wk", "wks"},
    "months": {"month", "months", "mo", "mth", "mths"},
    "years": {"year", "years", "yr", "yrs", "yearfrac"},
    "percent": {"%", "pct", "percent", "percentage"},
    "basis points": {"bp", "bps"},
}
_TIME = {"t", "time", "times", "tau", "ttm", "maturity", "maturities", "expiry", "expiries", "tenor", "tenors", "term"}
_SPACE = {"x", "s", "k", "spot", "strike", "strikes", "moneyness"}
_NO_NAME = re.compile(r"|index|level_0|unnamed: \d+(\.\d+)?", re.IGNORECASE)


def words(heading: str) -> list[str]:
    """In lower case. ZeroRate_pct has three."""
    return re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200]).lower())


def label(heading: str) -> str:
    """Without a unit in brackets."""
    return re.split(r"[(\[]", heading, maxsplit=1)[0].strip()


def time_unit(heading: str) -> str | None:
    """A key of `PER_YEAR`. A rate such as 1/day is no time."""
    found = set(words(re.split(r"/|\bper\b|_per_", heading, maxsplit=1)[0]))
    return next((unit for unit in PER_YEAR if found & _UNITS[unit]), None)


def fraction_unit(heading: str) -> str | None:
    """A key of `FRACTIONS`."""
    found = set(words(heading.lower().replace("basis point", "bp").replace("per cent", "%")))
    return next((unit for unit in FRACTIONS if found & _UNITS[unit]), None)


def names_time(heading: str) -> bool:
    return bool(_TIME & set(words(label(heading))) or time_unit(heading))


def names_space(heading: str) -> bool:
    return bool(_SPACE & set(words(label(heading))))


def names_argument(heading: str) -> bool:
    return names_time(heading) or names_space(heading)


def names_nothing(heading: str) -> bool:
    """Whether it is empty, or one that pandas makes up for an index."""
    return _NO_NAME.fullmatch(heading) is not None


def of_corner(corner: str) -> tuple[str, str, str]:
    """The headings of a matrix's rows, columns and values, from a corner such as K/T, expiry or vol (%)."""
    first, *rest = (part.strip() for part in re.split(r"[\\/|]", corner))
    if len(rest) == 1:
        return first, rest[0], ""
    return ("", "", corner) if fraction_unit(corner) and not names_argument(corner) else (corner, "", "")
