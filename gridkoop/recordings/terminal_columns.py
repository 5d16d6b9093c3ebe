"""Which column of a recording is which quantity at which plant's terminal."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gridkoop.recordings.channels import Channel
from gridkoop.support.errors import GridkoopError, listing, unknown

QUANTITIES = ("vr", "vi", "vm", "va", "ir", "ii", "im", "ia", "p", "q", "f", "efd")
_OF_BUS = ("vr", "vi", "vm", "va", "f")
_VOLTAGE, _CURRENT = r"(?:v|u|vt|eterm|etrm|volt\w*|spannung)", r"(?:i|it|curr\w*|strom)"
_FIELD = r"efd|vfd|vf|field volt\w*"
_PARTS = {
    "r": "r|re|real",
    "i": "i|im|imag|imaginary",
    "a": "a|ang|angle|phase|ph|phi|theta",
    "m": "m|mag|magnitude|rms|abs",
}
_BY_UNIT = {
    "MW": "p",
    "kW": "p",
    "Mvar": "q",
    "Hz": "f",
    "mHz": "f",
    "kV": "vm",
    "V": "vm",
    "A": "im",
    "kA": "im",
}
#: Signal types of openPDC, WECC's JSIS format and others.
_TAGS = {
    f"{letter}{middle}{part}": f"{letter} {word}"
    for letter in "vi"
    for middle in ("p", "ph")
    for part, word in (("m", "mag"), ("a", "ang"))
}
# A digit that is joined to V, U or I is a sequence or a phase, and never a machine.
_INDEXED = re.compile(r"(?<![A-Za-z])[VUIvui][0-3](?![0-9])|(?<![A-Za-z0-9])[0-3][VI]P(?![a-z])")
_OTHER_SEQUENCE = re.compile(r"(?i)(?<![a-z])([vui][02](?![0-9])|(neg\w*|zero)[\W_]*seq)")
_PHASE = r"\b(phase|seq|sequence) ([0-3]|[abc])\b(?= .)"
_OF_BRANCH = {"line", "branch", "feeder", "load", "to"}
_BUS_WORDS = ("bus", "node", "b")
_MACHINE_WORDS = ("gen", "generator", "g", "machine", "mach", "sm", "plant")
#: The words that say what is measured, and not where.
_VOCABULARY = re.compile(
    rf"(?:{_VOLTAGE}|{_CURRENT})?p?h?(?:{'|'.join(_PARTS.values())})?|[pq](?:g|e|out|gen|elec)?|"
    r"f|freq\w*|power|powr|vars|angl|etrm|active|reactive|pos|positive|seq|sequence|phasor|terminal|"
    r"efd|vfd|vf|field|eterm|unit|of|at|in|pu|kv|ka|amps?|mw|kw|mvar|hz|deg|rad"
)


@dataclass(frozen=True)
class Place:
    """A plant as a recording knows it. `kv` is None where the case does not say."""

    name: str
    bus: str
    rating_mva: float
    kv: float | None


def _words(name: str) -> str:
    bare = re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", name)
    spaced = re.sub(
        r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=[A-Za-z])(?=\d)", " ", bare
    )
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


def quantity_of(channel: Channel) -> str | None:
    words = _words(channel.name)
    if _OTHER_SEQUENCE.search(channel.name) or channel.kind == "status":
        return None
    words = " ".join(_TAGS.get(word, word) for word in re.sub(_PHASE, "", words).split())
    if channel.kind in ("rotor angle", "speed") and not re.search(
        rf"\b(bus|{_VOLTAGE}|{_CURRENT})\b", words
    ):
        return (
            "va" if re.search(r"\bgen\w*\b.*\bang(le)?\b", words) and "rotor" not in words else None
        )
    if re.search(rf"\b({_FIELD})\b", words) and not re.search(rf"\b{_CURRENT}\b", words):
        return "efd"
    if re.search(r"\b(rocof|dfdt|dfreq|field|ref|reference|rotor)\b", words):
        return None
    if channel.unit in ("MW", "kW", "Mvar", "Hz", "mHz"):
        return _BY_UNIT[channel.unit]
    for letter, whole in (("i", _CURRENT), ("v", _VOLTAGE)):
        for part, spelt in _PARTS.items():
            long = "|".join(word for word in spelt.split("|") if len(word) > 1)
            if re.search(
                rf"\b{whole} ?(?:\d )?p?({spelt})\b"
                rf"|\b{whole}\b.*\b({long})\b|\b({long})\b.*\b{whole}\b",
                words,
            ):
                return letter + part
        if re.search(rf"\b{whole}\b", words):
            return letter + ("a" if channel.unit in ("deg", "rad") else "m")
    for quantity, pattern in (
        ("q", r"q|qg|qe|qout|qgen|vars|mvar|reactive"),
        ("p", r"p|pg|pe|pout|pgen|mw|active|powr|power"),
        ("f", r"f|freq\w*"),
        ("va", _PARTS["a"].removeprefix("a|")),
    ):
        if re.search(rf"\b({pattern})\b", words):
            return quantity
    return _BY_UNIT.get(channel.unit)


def match_terminals(
    channels: Sequence[Channel], places: Sequence[Place], columns: Mapping[str, str]
) -> dict[str, dict[str, int]]:
    """Return, for each plant that has any, the column of each quantity.

    `columns` overrules the headers, with keys such as ``vm_30``; for a lone plant, ``vm`` will do.
    """
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    names, owners = [channel.name for channel in channels], _Owners(places)
    for k, channel in enumerate(channels):
        if channel.name not in columns.values() and (quantity := quantity_of(channel)):
            for place in owners.of(channel.name, quantity):
                found[place][quantity].append(k)
    keys = {f"{q}_{place.name}": (place.name, q) for place in places for q in QUANTITIES}
    keys |= {q: (places[0].name, q) for q in QUANTITIES if len(places) == 1}
    for key, column in columns.items():
        if key not in keys:
            raise unknown(
                "name in the mapping",
                key,
                keys,
                f"Write <quantity>_<machine>, with one of {listing(QUANTITIES)}.",
            )
        if column in names:
            found[keys[key][0]][keys[key][1]] = [names.index(column)]
    shared = Counter(k for own in found.values() for several in own.values() for k in several)
    for place, own in found.items():
        for quantity, several in own.items():
            # The positive sequence goes before the phases that are exported beside it.
            if len(positive := [k for k in several if _is_positive_sequence(names[k])]) == 1:
                several[:] = positive
            # So does a unit's own column before one of its whole bus.
            if len(alone := [k for k in several if shared[k] == 1]) == 1:
                several[:] = alone
            if len(several) > 1:
                raise GridkoopError(
                    f"More than one column could be {quantity} of machine {place}: "
                    f"{listing(names[k] for k in several)}. Choose with --map "
                    f"{quantity}_{place}=COLUMN."
                )
    return {
        place: {quantity: ks[0] for quantity, ks in own.items()} for place, own in found.items()
    }


def _is_positive_sequence(column: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])([vui]1(?![0-9])|pos\w*[\W_]*seq|phase ?1\b)", column))


class _Owners:
    """A header names a plant only by a word such as BUS or GEN before the name, or by having no
    other words than the name and what is measured. The 1 in RIVERSIDE UNIT 1 names no machine.
    """

    def __init__(self, places: Sequence[Place]) -> None:
        self._lone = [places[0].name] if len(places) == 1 else []
        self._named = {_words(p.name): p.name for p in places}
        self._at_bus = defaultdict[str, list[str]](list)
        for place in (own for own in places if not own.name.startswith("load_")):
            self._at_bus[_words(place.bus)].append(place.name)

    def of(self, column: str, quantity: str) -> list[str]:
        """Return the plant that a header names; or, if it names only a bus, all plants there."""
        found = self._named_by(column)
        if len(found) < 2 or quantity in _OF_BUS:
            return found
        # A word more may be the id of a unit that the case lacks, and then the column is no sum.
        bus = next(bus for bus, names in self._at_bus.items() if names == found).split()
        others = [word for word in _words(column).split() if word not in (*_BUS_WORDS, *bus)]
        whole = all(_VOCABULARY.fullmatch(word) or word == "total" for word in others)
        return found if whole and "unit" not in others and quantity != "efd" else []

    def _named_by(self, column: str) -> list[str]:
        if self._lone:
            return self._lone
        # PSS/E puts the bus's name and voltage in brackets between its number and the unit's id.
        bare = re.sub(r"^([A-Z]{3,4} +\d+) ?\[.*\]", r"\1 ", column)
        words = re.sub(_PHASE, "", _words(_INDEXED.sub(" ", bare))).split()
        if "load" in words and (load := " ".join(words[words.index("load") :])) in self._named:
            return [self._named[load]]
        buses = [k for k, word in enumerate(words[:-1]) if word in _BUS_WORDS]
        if sum(words[k + 1].isdigit() for k in buses) > 1 or _OF_BRANCH.intersection(words):
            return []
        labels = [k for k, word in enumerate(words[:-1]) if word in _MACHINE_WORDS]
        found = []
        for k in [k for k in buses if words[k + 1].isdigit()] or buses + labels:
            after = [w for w in words[k + 1 :] if w not in (*_MACHINE_WORDS, "unit", "id")]
            phrases = (" ".join(after[:length]) for length in range(min(len(after), 6), 0, -1))
            found += next(filter(None, ([own] for p in phrases if (own := self._of(p)))), [])
        if found or any(words[k + 1].isdigit() for k in buses + labels):
            return found[0] if len(found) == 1 else []
        for length in range(min(len(words), 6), 0, -1):
            for first in range(len(words) - length + 1):
                phrase, rest = (
                    words[first : first + length],
                    words[:first] + words[first + length :],
                )
                by_name = not all(w.isdigit() or _VOCABULARY.fullmatch(w) for w in phrase)
                if (own := self._of(" ".join(phrase))) and (
                    by_name
                    or all(map(_VOCABULARY.fullmatch, rest))
                    or (bare != column and first == 1)
                ):
                    return own
        return []

    def _of(self, phrase: str) -> list[str]:
        return [self._named[phrase]] if phrase in self._named else self._at_bus.get(phrase, [])
