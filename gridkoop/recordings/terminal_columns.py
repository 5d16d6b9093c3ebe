"""Which column of a recording is which quantity at which plant's terminal."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gridkoop.errors import GridkoopError, listing, unknown
from gridkoop.recordings.channels import Channel

QUANTITIES = ("vr", "vi", "vm", "va", "ir", "ii", "im", "ia", "p", "q", "f")
_OF_BUS = ("vr", "vi", "vm", "va", "f")
_VOLTAGE, _CURRENT = r"(?:v|u|vt|volt\w*|spannung)", r"(?:i|it|curr\w*|strom)"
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
    if channel.kind in ("status", "rotor angle", "speed") and not re.search(
        r"\b(bus|volt\w*)\b", words
    ):
        return (
            "va" if re.search(r"\bgen\w*\b.*\bang(le)?\b", words) and "rotor" not in words else None
        )
    if channel.kind == "status" or re.search(r"\b(rocof|dfdt|dfreq|field|ref|reference)\b", words):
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
        ("q", r"q|qg|qe|qout|qgen|mvar|reactive"),
        ("p", r"p|pg|pe|pout|pgen|mw|active|power"),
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
    for place, own in found.items():
        for quantity, several in own.items():
            if len(several) > 1:
                raise GridkoopError(
                    f"More than one column could be {quantity} of machine {place}: "
                    f"{listing(names[k] for k in several)}. Choose with --map "
                    f"{quantity}_{place}=COLUMN."
                )
    return {
        place: {quantity: ks[0] for quantity, ks in own.items()} for place, own in found.items()
    }


class _Owners:
    def __init__(self, places: Sequence[Place]) -> None:
        self._lone = places[0].name if len(places) == 1 else None
        self._named, self._at_bus = (
            {_words(p.name): p.name for p in places},
            defaultdict[str, list[str]](list),
        )
        for place in places:
            self._at_bus[_words(place.bus)].append(place.name)

    def of(self, column: str, quantity: str) -> list[str]:
        """Return the plant that a header names; a bus's voltage is that of all the plants there."""
        words = _words(column).split()
        for length in range(min(len(words), 6), 0, -1):
            # From the right, as an index such as that of the sequence comes before the name.
            for first in range(len(words) - length, -1, -1):
                phrase = " ".join(words[first : first + length])
                if (
                    first
                    and words[first - 1] in ("v", "i")
                    and phrase == "1"
                    and any(w.isdigit() for w in words if w != "1")
                ):
                    continue
                if phrase in self._named:
                    return [self._named[phrase]]
                if len(here := self._at_bus.get(phrase, [])) == 1 or (here and quantity in _OF_BUS):
                    return here
        return [self._lone] if self._lone else []
