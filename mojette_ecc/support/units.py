"""The one reader of numbers, sizes, times, speeds and rates, for flags and scenario files alike.

Times come out in years. Each reader raises ValueError with a sentence that the caller puts after
the name of the flag or key. What may mean two things is refused, never guessed.
"""

import math
import re
import unicodedata

DAY = 1 / 365
HOUR = DAY / 24
MINUTE = HOUR / 60
SECOND = MINUTE / 60

_LARGEST = 1e30
_LEAST_MTBF = 1.0
"""In years. Data sheets give decades, so less is a slip, such as 600.000 for 600,000 hours."""
_LEAST_UNNAMED_BITS = 1e9
"""In "1 in 10^14", only a count this large can be nothing but bits."""
_FLATTENED_POWERS = range(1010, 1021)
"""What is left of 10^10 to 10^20 when they are copied out of a PDF."""

_TIMES = {
    name: length
    for length, names in [
        (SECOND, "s sec secs second seconds"),
        (MINUTE, "min mins minute minutes"),
        (HOUR, "h hr hrs hour hours"),
        (DAY, "d day days"),
        (7 * DAY, "w wk week weeks"),
        (14 * DAY, "fortnight fortnights"),
        (1 / 12, "mo month months"),
        (1 / 4, "quarter quarters"),
        (1.0, "y yr yrs year years annum"),
    ]
    for name in names.split()
}
_ADVERBS = {
    "hourly": "per hour",
    "daily": "per day",
    "nightly": "per day",
    "weekly": "per week",
    "fortnightly": "per fortnight",
    "monthly": "per month",
    "quarterly": "per quarter",
    "yearly": "per year",
    "annually": "per year",
    "once": "1",
    "twice": "2",
}
_MULTIPLES = {"k": 1e3, "thousand": 1e3, "m": 1e6, "million": 1e6}
_PREFIXES = "kmgtpe"
_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079\u207a\u207b"
_MINUS, _TIMES_SIGN = "\u2212", "\u00d7"

# Patterns are compiled on first use, since every command imports this module and few need them.
_POWER_OF_TEN = r"(?<![\d.,])(?:([\d.,]*\d) ?[x*] ?)?10 ?(?:\^|\*\*) ?\(?([-+]?\d+)\)?"
_QUANTITY = r"([-+]?[\d.,_]*\d(?:[ ']\d{3}(?!\d))*(?:[eE][-+]?\d+)?)\.? ?(.*)"
_AMOUNT = r"(?i)(?:([kmgtpe])(i)?)?(b|bytes?|bits?)?"
_PER = r"(?i) ?(?:/|\bper |\ban? |\bevery |\bin ) ?"
_PER_BITS = r"(?:sectors? ?)?(?:errors? ?)?(?:/|per|in) ?(\d(?:.*\d)?)? ?(bits?(?: read)?)?"


class PerBit(float):
    """A data sheet's rate: errors for each bit that is read."""


def read_number(value: object) -> float:
    """Read `0.015`, `"1.5e-2"`, `"1.5%"` or `"10^4"`."""
    number, unit = _split(value, "0.25")
    if unit not in ("", "%"):
        raise ValueError("expected a number with no unit")
    return number / 100 if unit else float(number)


def read_percentage(value: object) -> float:
    """Read `"10%"` as 0.1. The sign may be left out."""
    number, unit = _split(value, "10%")
    if unit not in ("", "%"):
        raise ValueError("expected a percentage, such as 10%")
    return number / 100


def read_count(value: object) -> int:
    """Read a whole number."""
    number, unit = _split(value, "12")
    if unit or number != int(number):
        raise ValueError("expected a whole number")
    return int(number)


def read_size(value: object) -> int:
    """Read `4096`, `"1.5MiB"` or `"16 TB"` as bytes. `1M` is 2^20, as it is for `dd` and `ls`."""
    number, unit = _split(value, "256KiB or 1M")
    if not unit and number != int(number):
        raise ValueError("expected a whole number of bytes, or a size such as 256KiB or 1.5M")
    return _bytes(number, unit, letter_base=1024)


def read_capacity(value: object) -> int:
    """Read the size of a disk. It needs a unit, and `8T` is 8 TB, as it is on the disk's label."""
    number, unit = _split(value, '"16 TB"')
    if not unit:
        raise ValueError('expected a size with its unit, such as "16 TB" or "4 MiB"')
    return _bytes(number, unit, letter_base=1000)


def read_time(value: object) -> float:
    """Read `"7 days"`, `"36h"` or `"a week"` as years."""
    text = re.sub(r"^(?:an?|one) ", "1 ", _plain(value).lower())
    number, unit = _split(text, '"7 days"')
    if number == 0 and not unit:
        return 0.0
    if unit not in _TIMES:
        raise ValueError(
            "expected a time in seconds, minutes, hours, days, weeks, months or years, "
            'such as "7 days"'
        )
    return number * _TIMES[unit]


def read_interval(value: object) -> float:
    """Read `"30 days"`, `"monthly"`, `"every 2 weeks"` or `"twice a year"` as years between."""
    count, period = _frequency(value)
    if not count or period is None:
        return read_time(value)
    times = read_number(count)
    return _period(period) / times if times else math.inf


def read_speed(value: object) -> float:
    """Read `"100 MB/s"`, `"10 Gbit/s"`, `"1 Gbps"` or `"2 TB per day"` as bytes a year."""
    number, unit = _split(value, '"100 MB/s"')
    amount, *period = re.split(_PER, re.sub(r"(?i)(?<=b)ps$", "/s", unit))
    match = re.fullmatch(_AMOUNT, amount)
    if not match or not match[3] or len(period) != 1 or period[0].lower() not in _TIMES:
        raise ValueError('expected a speed, such as "100 MB/s" or "10 Gbit/s"')
    kind = match[3]
    prefix = amount.removesuffix(kind)
    if kind == "b" and prefix.islower():
        raise ValueError(f'bits or bytes? Write "{prefix.upper()}B/s" or "{prefix.upper()}bit/s"')
    bits = kind == "b" or kind.lower().startswith("bit")
    return number * _multiplier(match, 1000) / (8 if bits else 1) / _TIMES[period[0].lower()]


def read_rate(value: object) -> float:
    """Read `0.015`, `"1.5%"`, `"2 per month"`, `"monthly"` or `"1 in 10 years"` as times a year."""
    count, period = _frequency(value)
    try:
        years = 1.0 if period is None else _period(period)
    except ValueError:
        years = 0.0
    number, unit = _split(count, '0.015 or "2 per month"')
    if unit not in ("", "%") or years <= 0:
        raise ValueError('expected a rate, such as 0.015, "1.5%" or "2 per month"')
    return number / (100 if unit else 1) / years


def read_failure_rate(value: object) -> float:
    """Read a rate as `read_rate` does, or as data sheets give it: `"0.35% AFR"`, or an MTBF."""
    text = re.sub(r"\(?(?:afr|mtbf|mttf)\)?:?", "", _without_bound(value)).strip()
    match = re.fullmatch(r"([\d.,_' e+]*\d) ?(k|thousand|m|million)? ?(h|hrs?|hours?)", text)
    if not match and re.search("mt[bt]f", str(value).lower()):
        raise ValueError('expected an MTBF in hours, such as "2.5M hours"')
    if not match:
        return read_rate(text)
    # Nobody gives an MTBF to three decimals, so here the comma of 600,000 marks thousands.
    digits = match[1] if match[2] else re.sub(r",(?=\d{3}\b)", "", match[1])
    years = read_number(digits) * _MULTIPLES.get(match[2], 1) * HOUR
    if years < _LEAST_MTBF:
        raise ValueError('as an MTBF, that is under a year. Write it as in "2.5M hours"')
    return 1 / years


def read_error_rate(value: object) -> float:
    """Read a rate as `read_rate` does, or a PerBit: `"1e-15 per bit"` or `"<1 in 10^15"`."""
    text = _without_bound(value)
    number, unit = _split(_spelled_out(text), '0.1 or "1e-15 per bit"')
    match = re.fullmatch(_PER_BITS, unit)
    if not match or not any(match.groups()):
        return read_rate(text)
    # In this place 10E15 is how data sheets spell 10^15. A program would read ten times as much.
    bits = read_number(re.sub(r"^10e", "1e", match[1] or "1"))
    if bits in _FLATTENED_POWERS:
        raise ValueError(f"{bits:g} looks like a power that was copied. Write 10^{bits - 1000:g}")
    if not match[2] and bits < _LEAST_UNNAMED_BITS:
        raise ValueError('in so many what? Write "1 in 10^15 bits" or "1 in 10 years"')
    if bits < 1:
        raise ValueError("the number of bits must be at least 1")
    return PerBit(number / bits)


def is_bare(value: object) -> bool:
    """Whether a value is a number with no unit, so that its meaning has to be assumed."""
    try:
        return not _split(value, "0.25")[1]
    except ValueError:
        return False


def _bytes(number: float, unit: str, letter_base: int) -> int:
    match = re.fullmatch(_AMOUNT, unit)
    if not match or (match[3] or "").lower().startswith("bit") or number < 0:
        raise ValueError('expected a size, such as "16 TB" or "4 MiB"')
    return round(number * _multiplier(match, letter_base))


def _multiplier(amount: re.Match[str], letter_base: int) -> int:
    """KiB is 1024 bytes and KB is 1000. K alone is `letter_base`."""
    letter, binary, kind = amount.groups()
    if not letter:
        return 1
    base = 1024 if binary else 1000 if kind else letter_base
    return int(base ** (_PREFIXES.index(letter.lower()) + 1))


def _frequency(value: object) -> tuple[str, str | None]:
    """Split "2 per month" or "monthly" into the count and the period, if there is one."""
    count, *period = re.split(_PER, _spelled_out(_plain(value).lower()), maxsplit=1)
    return re.sub(r" ?(?:times|x)$", "", count), period[0] if period else None


def _spelled_out(text: str) -> str:
    """Turn "twice monthly" into "2 per month", and "every week" into "1 every week"."""
    text = " ".join(_ADVERBS.get(word, word) for word in text.split())
    return f"1 {text}" if text.startswith(("per ", "every ")) else text


def _period(text: str) -> float:
    return _TIMES[text] if text in _TIMES else read_time(text)


def _without_bound(value: object) -> str:
    """A data sheet's "less than" is taken at its limit, which is the cautious reading."""
    return re.sub(r"^(?:<=?|\u2264|less than|up to|max\.?) ?", "", _plain(value).lower())


def _plain(value: object) -> str:
    """Return the value in plain characters, with each power of ten written as 1e15 is."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return ""
    # NFKC makes no-break spaces plain. It would also set a raised digit on the line, unmarked.
    text = re.sub(f"[{_SUPERSCRIPTS}]+", r"^\g<0>", str(value))
    if any(
        char.isnumeric() and not char.isdecimal() and char not in _SUPERSCRIPTS for char in text
    ):
        raise ValueError("write the number in plain digits")
    text = unicodedata.normalize("NFKC", text).replace(_MINUS, "-").replace(_TIMES_SIGN, "x")
    text = " ".join(text.split())
    return re.sub(_POWER_OF_TEN, lambda power: f"{power[1] or 1}e{power[2]}", text)


def _split(value: object, example: str) -> tuple[float, str]:
    """Return the number and the unit that follows it. Plain digits give an int, which is exact."""
    match = re.fullmatch(_QUANTITY, _plain(value))
    if not match:
        raise ValueError(f"expected a value such as {example}")
    digits = _without_separators(match[1])
    try:
        number = int(digits) if digits.isdecimal() else float(digits)
    except ValueError:
        raise ValueError(f"{match[1]} is not a number") from None
    if abs(number) > _LARGEST:
        raise ValueError("the number is too large")
    return number, match[2]


def _without_separators(digits: str) -> str:
    """Drop the marks of thousands, and turn a decimal comma into a point."""
    if re.fullmatch(r"[1-9]\d{0,2}(?:([,.])\d{3}(?:\1\d{3})+|(?:[ ']\d{3})+)", digits):
        return re.sub(r"\D", "", digits)
    if re.search(r",\d{3}(?!\d)", digits) and not digits.startswith("0,"):
        raise ValueError("the comma may mark thousands or decimals. Leave it out, or use a point")
    return digits.replace(",", ".")
