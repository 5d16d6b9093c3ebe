"""The headings of machine tables, as PSS/E, textbooks and spreadsheets write them."""

import functools
import re
import unicodedata

_ALIASES = {"busid": "bus", "busno": "bus", "busnumber": "bus", "busnum": "bus", "type": "model"}
_ALIASES |= {"line": "trip", "branch": "trip", "opens": "trip"}
_RATINGS = (
    "sn sbase sb srated srat snom mbase mva mvabase basemva mvarating rating rated ratedpower"
)
_ALIASES |= dict.fromkeys(_RATINGS.split(), "snmva")
# What turns a value in each unit into the table's own; None where that takes further data.
_UNITS = {
    "pu": 1.0,
    "s": 1.0,
    "sec": 1.0,
    "mva": 1.0,
    "%": 0.01,
    "ms": 1e-3,
    "kva": 1e-3,
    "gva": 1e3,
}
_FOREIGN = r"ohms?|ω|mws|mj|kws|kg\W*m\W*2|lb\W*ft\W*2"
_TRAILING = re.compile(rf"(?<=[\w'])[\s_,/]+(?:in )?(p\.?u\.?|{'|'.join(_UNITS)}|{_FOREIGN})$")
_BRACKETS = re.compile(r"[\[(]\s*(?![\d.,\s]+[\])])(.*?)\s*[\])]")
_ORDERED = re.compile(r"([xt])(p{0,2})([dq])(p{0,2}|[12]?)([o0]?)(p{0,2}|[12]?)")


@functools.cache
def _split(heading: str) -> tuple[str, str]:
    """Return a heading's name and unit, in lower case, with every prime as an apostrophe."""
    text = unicodedata.normalize("NFKC", heading.replace("´", "'")).strip().lower()
    text = re.sub("[′’‘`]", "'", re.sub('["”“]', "''", text))
    units = _BRACKETS.findall(text)
    text = _BRACKETS.sub("", text).strip()
    if trailing := _TRAILING.search(text):
        text, units = text[: trailing.start()], [trailing[1]]
    return text, units[-1] if units else ""


def column_key(heading: object) -> str:
    """Return a heading without case, unit or punctuation.

    X'd (pu), Xpd and xd1 are one column, X"d is xd2, T'do is td01, and S(1.2) is s12.
    """
    text, unit = _split(str(heading))
    key, primes = re.sub(r"[\W_]", "", text), text.count("'")
    if parts := _ORDERED.fullmatch(key):
        quantity, first, axis, second, circuit, third = parts.groups()
        marks = first + second + third
        order = primes or (int(marks) if marks.isdigit() else marks.count("p"))
        return f"{quantity}{axis}{'0' * bool(circuit)}{order or ''}"
    if unit.endswith("va") and key in ("s", "base", "size", "power"):
        return "snmva"
    key += str(primes or "")
    return _ALIASES.get(key, key)


def unit_factor(heading: object) -> float | None:
    """Return what brings a column to pu, s or MVA, or None if its unit cannot be converted."""
    unit = _split(str(heading))[1]
    return None if re.fullmatch(_FOREIGN, unit) else _UNITS.get(unit, 1.0)


def is_unit(text: str) -> bool:
    bare = text.strip("()[]-– ").lower().replace(".", "")
    return not bare or bare in _UNITS or re.fullmatch(rf"{_FOREIGN}|\w+/\w+", bare) is not None
