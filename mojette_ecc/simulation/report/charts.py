"""The charts of durability. All count it in nines, as losses span many powers of ten."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from mojette_ecc.simulation.formatting import format_size
from mojette_ecc.simulation.intervals import Estimate
from mojette_ecc.simulation.planning import Option, Plan
from mojette_ecc.simulation.report.svg import Axis, Drawing, points
from mojette_ecc.simulation.report.tables import format_estimate, format_nines
from mojette_ecc.simulation.results import Results, SchemeResult
from mojette_ecc.simulation.scenario import KINDS

WIDTH, HEIGHT = 900, 380
LEFT, RIGHT, TOP, BOTTOM = 110, 650, 16, 330
LABEL_SPACING = 18
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#777777", "#e69f00", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#56b4e9")


class _Label(NamedTuple):
    y: float
    x: float
    name: str
    ink: str


def colour(scheme: int) -> str:
    return COLOURS[scheme % len(COLOURS)]


def shorten(name: str) -> str:
    return name if len(name) <= 28 else name[:27] + "…"


def survival_chart(results: Results) -> str:
    drawing = Drawing(WIDTH, HEIGHT, "Probability that no data has been lost, over time")
    x = Axis(0, results.years, LEFT, RIGHT)
    y = _nines_axis(chance for scheme in results.schemes for _, chance in scheme.loss_curve)
    _draw_x(drawing, x, "Years", lambda year: f"{year:g}")
    _draw_y(drawing, y, "Probability of no loss so far", _survival_label)
    ends = []
    for index, scheme in enumerate(results.schemes):
        curve = [(x(year), chance) for year, chance in scheme.loss_curve]
        seen = [(across, chance) for across, chance in curve if chance.value is not None]
        edge = [(across, y(_nines(chance.high))) for across, chance in seen]
        edge += [(across, y(_nines(chance.low))) for across, chance in reversed(seen)]
        drawing.shape("polygon", points=points(edge), fill=colour(index), opacity=0.12)
        line = [(across, y(_nines(_shown(chance)))) for across, chance in seen or curve]
        drawing.shape(
            "polyline",
            _tooltip(scheme),
            points=points(line),
            stroke=colour(index),
            class_="curve" if seen else "curve bound",
        )
        ends.append(_Label(line[-1][1], line[-1][0], scheme.name, colour(index)))
    _draw_labels(drawing, ends)
    return drawing.markup()


def overhead_chart(results: Results) -> str:
    drawing = Drawing(WIDTH, HEIGHT, "Nines a year, against storage overhead")
    most = max(scheme.storage_overhead for scheme in results.schemes)
    x = Axis(1, 1.05 + 1.1 * (most - 1), LEFT, RIGHT)
    y = _nines_axis(scheme.annual_loss_probability for scheme in results.schemes)
    _draw_x(drawing, x, "Bytes stored for each byte of data", lambda ratio: f"{ratio:g}x")
    _draw_y(drawing, y, "Nines a year", str)
    labels = [
        _draw_point(drawing, scheme, x(scheme.storage_overhead), y, colour(index))
        for index, scheme in enumerate(results.schemes)
    ]
    _draw_labels(drawing, labels)
    return drawing.markup()


def plan_chart(plan: Plan) -> str:
    drawing = Drawing(WIDTH, HEIGHT, "Nines a year, against usable space")
    sizes = [option.usable_bytes for option in plan.options]
    raw = plan._scenario.cluster.disks * plan._scenario.cluster.disk_size
    x = Axis(0.9 * min(sizes), min(raw, 1.1 * max(sizes)), LEFT, RIGHT)
    around = [Estimate(10 ** -(plan.target_nines + step), 0, None) for step in (-1, 1)]
    y = _nines_axis([*around, *(option.annual_loss_probability for option in plan.options)])
    _draw_x(drawing, x, "Usable space", format_size)
    _draw_y(drawing, y, "Nines a year", str)
    colours = {kind: colour(index) for index, kind in enumerate(KINDS)}
    for scheme, usable, nines in plan._candidates:
        if x.low < usable < x.high and y.low < nines < y.high:
            tooltip = f"{scheme.name}: {nines:.1f} nines by formula"
            fill = colours[scheme.kind]
            drawing.shape("circle", tooltip, cx=x(usable), cy=y(nines), r=2, fill=fill, opacity=0.4)
    drawing.line(LEFT, y(plan.target_nines), RIGHT, y(plan.target_nines), class_="target")
    labels = [
        _draw_point(drawing, option, x(option.usable_bytes), y, colours[option.kind])
        for option in plan.options
    ]
    _draw_labels(drawing, labels)
    return drawing.markup()


def _draw_point(
    drawing: Drawing, scheme: SchemeResult | Option, across: float, y: Axis, ink: str
) -> _Label:
    chance = scheme.annual_loss_probability
    seen, height = chance.value is not None, y(_nines(_shown(chance)))
    low, high = y(_nines(chance.high or 1)), y(_nines(chance.low))
    drawing.line(across, low, across, high, stroke=ink, class_="curve" if seen else "curve bound")
    fill = ink if seen else "white"
    drawing.shape("circle", _tooltip(scheme), cx=across, cy=height, r=5, fill=fill, stroke=ink)
    return _Label(height, across, scheme.name, ink)


def _shown(chance: Estimate) -> float | None:
    return chance.high if chance.value is None else chance.value


def _nines(loss: float | None) -> float:
    return -math.log10(loss) if loss else math.inf


def _nines_axis(chances: Iterable[Estimate]) -> Axis:
    nines = [_nines(_shown(chance)) for chance in chances]
    return Axis(max(0, math.floor(min(nines) - 0.2)), math.ceil(max(nines) + 0.2), BOTTOM, TOP)


def _survival_label(nines: int) -> str:
    if nines > 6:
        return f"{nines} nines"
    return f"{100 - 100 * 0.1**nines:.{max(0, nines - 2)}f}%"


def _tooltip(scheme: SchemeResult | Option) -> str:
    figure, remark = format_estimate(scheme.annual_nines, format_nines)
    return f"{scheme.name}: {figure} nines a year ({remark})"


def _draw_x(drawing: Drawing, x: Axis, title: str, label: Callable[[float], str]) -> None:
    for tick in x.ticks():
        drawing.line(x(tick), TOP, x(tick), BOTTOM, class_="grid")
        drawing.text(x(tick), BOTTOM + 18, label(tick))
    drawing.text((LEFT + RIGHT) / 2, BOTTOM + 40, title)


def _draw_y(drawing: Drawing, y: Axis, title: str, label: Callable[[int], str]) -> None:
    for tick in y.ticks(least_step=1):
        drawing.line(LEFT, y(tick), RIGHT, y(tick), class_="grid")
        drawing.text(LEFT - 8, y(tick) + 4, label(round(tick)), "end")
    drawing.text(-(TOP + BOTTOM) / 2, 16, title, transform="rotate(-90)")


def _draw_labels(drawing: Drawing, labels: list[_Label]) -> None:
    """Name each scheme at the right of the chart, as near its own height as the others allow."""
    height = float(TOP - LABEL_SPACING)
    for rank, (y, x, name, ink) in enumerate(sorted(labels)):
        lowest = BOTTOM - LABEL_SPACING * (len(labels) - 1 - rank)
        height = min(max(y, height + LABEL_SPACING), lowest)
        leader = [(x, y), (RIGHT, y), (RIGHT + 22, height)]
        drawing.shape("polyline", points=points(leader), stroke=ink, class_="leader")
        drawing.shape("circle", cx=RIGHT + 26, cy=height, r=4, fill=ink)
        drawing.text(RIGHT + 36, height + 4, shorten(name), "start")
