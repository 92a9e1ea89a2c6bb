"""Just enough SVG for the report's charts. All text and attributes are escaped here."""

import math
from dataclasses import dataclass
from html import escape

from mojette_ecc.support.printing import printable


@dataclass(frozen=True)
class Axis:
    """Maps the values `low` to `high` onto the pixels `start` to `end`."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, value: float) -> float:
        fraction = (value - self.low) / (self.high - self.low)
        return self.start + min(1.0, max(0.0, fraction)) * (self.end - self.start)

    def ticks(self, least_step: float = 0.0) -> list[float]:
        """Return up to nine round values."""
        rough = max((self.high - self.low) / 8, least_step)
        power = math.pow(10, math.floor(math.log10(rough)))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
        first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
        return [index * step for index in range(first, last + 1)]


class Drawing:
    """Gathers the shapes of one SVG image, and escapes all text that goes into them."""

    def __init__(self, width: int, height: int, description: str) -> None:
        self._frame = {"viewBox": f"0 0 {width} {height}", "aria_label": description}
        self._parts: list[str] = []

    def shape(self, tag: str, tooltip: str = "", **attributes: object) -> None:
        title = _element("title", plain(tooltip)) if tooltip else ""
        self._parts.append(_element(tag, title, **attributes))

    def line(self, x1: float, y1: float, x2: float, y2: float, **style: object) -> None:
        self.shape("line", "", x1=x1, y1=y1, x2=x2, y2=y2, **style)

    def text(self, x: float, y: float, text: str, anchor: str = "middle", **style: object) -> None:
        self._parts.append(_element("text", plain(text), x=x, y=y, text_anchor=anchor, **style))

    def markup(self) -> str:
        return _element("svg", "\n".join(self._parts), role="img", **self._frame)


def plain(text: str) -> str:
    """Return markup that shows `text`, whatever is in it."""
    return escape(printable(" ".join(text.split())))


def points(pairs: list[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in pairs)


def _element(tag: str, content: str, **attributes: object) -> str:
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="'
        f'{round(value, 2) if isinstance(value, float) else plain(str(value))}"'
        for name, value in attributes.items()
    )
    return f"<{tag}{written}>{content}</{tag}>"
