"""Figures as the simulator prints them: rounded, and in the units in which disks are sold."""

from mojette_ecc.support.units import DAY, HOUR, MINUTE, SECOND


def format_rate(rate: float, unit: str) -> str:
    """Both as a percentage and as a count, so that a slip between the two shows."""
    return f"{format_number(100 * rate)}% a year ({format_number(rate)} a {unit}-year)"


def format_number(number: float) -> str:
    """Three significant digits."""
    if number == 0 or 0.001 <= number < 100:
        return f"{number:.3g}"
    if 100 <= number < 1e6:
        return f"{float(f'{number:.3g}'):,.0f}"
    mantissa, exponent = f"{number:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def format_size(size: float) -> str:
    units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"]
    power = max((i for i in range(len(units)) if size >= 0.9995 * 1000**i), default=0)
    return f"{format_number(size / 1000**power)} {units[power]}"


def format_time(years: float, digits: int = 3) -> str:
    units = [(1.0, "year"), (DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second")]
    length, name = next((unit for unit in units if years >= 0.9995 * unit[0]), units[-1])
    number = format_number(float(f"{years / length:.{digits}g}"))
    return f"{number} {name}{'' if number == '1' else 's'}"
