"""Cut a formula into tokens, accepting the signs that come with text pasted from a paper."""

import re
import unicodedata
from typing import NamedTuple

MAX_LENGTH = 20_000

_SIGNS = str.maketrans("−–‐‑×·⋅∗÷⁄∕", "----****///")
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "and": "&", "or": "|"}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWER = str.maketrans(_RAISED + "⁻", "0123456789-")
_NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
    | (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<raised>⁻?[{_RAISED}]+)
    | (?:(?:np|numpy|math|scipy\.special)\.)?(?P<name>{_NAME})
    | (?P<sign>\*\*|<=|>=|==|!=|[-+*/^@<>()\[\],&|≤≥≠])""",
    re.VERBOSE,
)
_DAY, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", r"(?:19|20|21)\d\d"
_DATE = re.compile(
    rf"(?<![\w.*/^])(?:{_DAY}/{_DAY}/{_YEAR}|{_YEAR}([-/]){_DAY}\1{_DAY}|{_DAY}([-.]){_DAY}\2{_YEAR})(?![\d.])"
    rf"|^\s*{_DAY}/{_DAY}/[0-4]\d\s*$"
)
"""What a formula would read as a quotient or a difference."""
DATES_STAND_ALONE = (
    "A date may stand alone, as in 2026-06-30, for the horizon, an event's time or a parameter of a problem with a "
    "start. For a formula, give it a name under [parameters]."
)
_MENDS = {
    "=": "Compare with '=='; define names under [parameters].",
    "%": "Write 0.05 for 5%, and mod(a, b) for a remainder.",
    "{": "Group with round brackets.",
    "√": "Write sqrt(...).",
    "\\": "Write plain text, not LaTeX: exp(x), sqrt(x).",
    ":": "Pick one coordinate at a time, as in x[0].",
}


class FormulaError(Exception):
    """A fault at one place of a formula. The parser adds the field and the text."""

    def __init__(self, reason: str, position: int = 0) -> None:
        super().__init__(reason)
        self.position = position


class Token(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"
    text: str
    position: int


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    name = unicodedata.normalize("NFKC", name.strip())
    return "pi" if name == "π" else name


def tokenize(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula is too long: {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    text = text.translate(_SIGNS)
    if date := _DATE.search(text):
        raise FormulaError(
            f"This looks like a date. {DATES_STAND_ALONE} For arithmetic, put spaces around the signs.", date.start()
        )
    tokens: list[Token] = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            sign = text[position]
            mend = _MENDS.get(sign, "A formula holds numbers, names, arithmetic and function calls.")
            raise FormulaError(f"{sign!r} is not allowed. {mend}", position)
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "raised":
            tokens += [Token("sign", "**", position), Token("number", word.translate(_LOWER), position)]
        elif word in _SPELLINGS:
            tokens.append(Token("sign", _SPELLINGS[word], position))
        elif kind != "space":
            tokens.append(Token(kind, normal_name(word) if kind == "name" else word, position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]
