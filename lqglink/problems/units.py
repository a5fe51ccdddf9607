"""Units as people spell them, and how a title such as "angle (deg)" or "timeMs" names one.

Units are compared and never converted. A library of units would not do for that: it takes C for
coulombs, and finds a unit in nearly any short word.
"""

import re
import unicodedata
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

# For each quantity, its units with commas between them. A unit's first spelling stands for it.
_UNITS = {
    "time": "s sec second sek, ms msec milli millisec millisecond, ns nsec nanosecond, day, "
    "μs us μsec usec micro microsecond, min minute, h hr hour, sample",
    "length": "m meter metre, mm millimeter millimetre, cm centimeter centimetre, "
    "km kilometer kilometre, μm um micron, in inch inches, ft foot feet",
    "angle": "rad radian, mrad milliradian, ° deg degree, rev revolution, grad gon, arcmin, arcsec",
    "temperature": "C °C degC celsius centigrade, F °F degF fahrenheit, K °K degK kelvin",
    "voltage": "V volt, mV millivolt, kV kilovolt",
    "current": "A amp ampere, mA milliamp milliampere, kA, μA uA",
    "power": "W watt, mW milliwatt, kW kilowatt, MW megawatt, hp",
    "force": "N newton, mN, kN, lbf",
    "pressure": "Pa pascal, hPa, kPa, MPa, bar, mbar, psi, atm",
    "mass": "kg kilogram, g gram, lb",
    "volume": "l liter litre, ml milliliter millilitre, gal gallon",
    "frequency": "Hz hertz, kHz",
    "ratio": "% pct percent, ppm, pu",
    "length per time": "kt kn knot, mph",
}
_PRODUCTS = {
    "rpm": "rev min",
    "rps": "rev s",
    "radps": "rad s",
    "dps": "° s",
    "mps": "m s",
    "fps": "ft s",
    "kph": "km h",
    "kmh": "km h",
    "lpm": "l min",
    "nm": "N m",
}
_QUANTITIES = {"N m": "torque"} | {
    unit.split()[0]: quantity for quantity, units in _UNITS.items() for unit in units.split(",")
}
_SPELLINGS = {
    spelling: unit.split()[0]
    for units in _UNITS.values()
    for unit in units.split(",")
    for spelling in unit.split()
}
# Where two spellings differ only in case, as mW and MW do, the first is the likelier.
_ANY_CASE = {spelling.casefold(): unit for spelling, unit in reversed(_SPELLINGS.items())}
_ANY_CASE |= _PRODUCTS

# These end names as often as they are units, and so does any one letter.
_ALSO_WORDS = ("in", "min", "bar", "rev", "us", "second", "sample", "samples", "grad", "amp", "day")
_LONGEST_UNIT = 30

_FACTOR = re.compile(r"(°[CFKcfk]\b|[^\W\d_]+|[°%]|\d+)(?:(?:\^|\*\*)?[-−]1|[\^*−-]*([2-9]))?")
_DEGREES_OF = re.compile(r"(?:°|deg(?:rees?)?)[ _.]*(?=(?:[cfk]|celsius|fahrenheit)\b)", re.I)
_BRACKETS = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*+)[)\]}]")
_HUMP = r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
_BOUNDARY = re.compile(rf"^|[\s_/,.:-]+|{_HUMP}|(?<![\s_/,.:-])(?=[°º˚℃℉%])")
_WORD_IN = re.compile(r"(?:[\s_]in|(?<=[a-z])In)$")


class Title(NamedTuple):
    text: str
    name: str  # without the unit
    unit: str = ""
    is_doubtful: bool = False  # The unit may just be the end of the name, as in "heater_a".


def parse_title(text: str, names: Collection[str] = ()) -> Title:
    """A title that is one of these names keeps its ending, though that may look like a unit."""
    for found in reversed(list(_BRACKETS.finditer(text))):
        return Title(text, text[: found.start()].strip().rstrip("/_, "), found[1].strip())
    keys = set(map(name_key, names))
    titles = [*_with_units(text), Title(text, text)]
    return next((title for title in reversed(titles) if name_key(title.name) in keys), titles[0])


def name_key(name: str) -> str:
    """The same for "Turn rate", "turn_rate" and "turnRate"."""
    return re.sub(r"[\s_()\[\]/.-]", "", name).casefold()


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|[°%]", re.sub(_HUMP, " ", text).casefold())


def is_time_title(text: str) -> bool:
    title = parse_title(text)
    is_only_unit = not title.name and not title.is_doubtful and quantity_of(title.unit) == "time"
    return is_only_unit or name_key(title.name) in ("t", "time", "times", "timestamp")


def mentions_unit(text: str) -> bool:
    words = set(words_of(text))
    return any(quantity_of(word) and not _is_also_word(word) for word in words) or bool(
        re.search(r"(\bin |[(\[])[a-z]\b(?! \w)", text, re.I)
    )


def is_same_unit(one: str, other: str) -> bool:
    return _factors(one) == _factors(other)


@lru_cache(maxsize=4096)
def quantity_of(unit: str) -> str | None:
    """What a unit measures, such as "angle per time". None if the unit is not known."""
    factors = _factors(unit)
    if quantity := _QUANTITIES.get(" ".join(factors)):
        return quantity
    if len(factors) == 2 and factors[1] in ("s", "min", "h", "s2") and factors[0] in _QUANTITIES:
        return f"{_QUANTITIES[factors[0]]} per time{' squared' * (factors[1] == 's2')}"
    return None


def _with_units(text: str) -> Iterator[Title]:
    """Each way to read the end of a title as a known unit, from the longest unit on."""
    for boundary in _BOUNDARY.finditer(text, max(0, len(text) - _LONGEST_UNIT)):
        name, unit = text[: boundary.start()], text[boundary.end() :].rstrip(".")
        if quantity_of(unit):
            is_doubtful = _is_also_word(unit) and "/" not in boundary[0]
            if word_in := _WORD_IN.search(name):
                yield Title(text, name[: word_in.start()].rstrip(), unit)
            yield Title(text, name, unit, is_doubtful)


def _is_also_word(unit: str) -> bool:
    return (len(unit) == 1 and unit.isalpha()) or unit.casefold() in _ALSO_WORDS


def _factors(unit: str) -> list[str]:
    """Without the signs of their powers, because a title may spell m/s as "m_s"."""
    unit = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", unit))
    factors = []
    for word, power in _FACTOR.findall(_DEGREES_OF.sub("°", re.sub("(?<=.)Per", " per ", unit))):
        if word.casefold() != "per":
            key = word.casefold()
            singular = key.removesuffix("s") if len(key) > 3 or key in ("hrs", "kts") else key
            spelling = _SPELLINGS.get(word) or _ANY_CASE.get(key) or _ANY_CASE.get(singular, key)
            factors += (spelling + power).split()
    return factors
