"""The chart of one trial: its faults, and each scheme's rebuilds and losses."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from mojette_ecc.simulation.engine.cluster import Cluster
from mojette_ecc.simulation.engine.faults import Defect, DiskFailure, Event, History, Outage
from mojette_ecc.simulation.engine.trials import live_through
from mojette_ecc.simulation.formatting import format_size, format_time
from mojette_ecc.simulation.report.charts import WIDTH, colour, shorten
from mojette_ecc.simulation.report.svg import Axis, Drawing
from mojette_ecc.simulation.scenario import Scenario

LEFT, RIGHT, ROW = 215, 790, 26
_DEFECTS = {
    "sector_error_rate": "Sector errors",
    "burst_rate": "Bursts",
    "bit_flip_rate": "Bit flips",
}
_FAILURES = {"disk": "Disk failures", "node": "Nodes lost", "rack": "Racks lost", "shock": "Shocks"}
_LANES = (*_FAILURES.values(), *_DEFECTS.values(), "Outages")


def timeline_chart(scenario: Scenario, trial: int) -> str:
    """Run the trial again and draw it. Marks on one pixel are merged, which bounds the size."""
    history = History(scenario, trial)
    times: defaultdict[str | None, list[float]] = defaultdict(list)
    for event in history.events:
        times[_lane(event)].append(event.time)
    lanes = [lane for lane in _LANES if lane in times]

    bottom = ROW * (len(lanes) + len(scenario.schemes) + 1)
    drawing = Drawing(WIDTH, bottom + 50, "The faults, rebuilds and losses of one trial")
    x = Axis(0, scenario.run.duration, LEFT, RIGHT)
    for tick in x.ticks():
        drawing.line(x(tick), 4, x(tick), bottom, class_="grid")
        drawing.text(x(tick), bottom + 18, f"{tick:g}")
    drawing.text((LEFT + RIGHT) / 2, bottom + 40, "Years")

    for row, lane in enumerate(lanes):
        y = ROW * (row + 0.6)
        _label_row(drawing, y, lane, f"{len(times[lane]):,}")
        for pixel, count in Counter(round(x(time)) for time in times[lane]).items():
            drawing.line(pixel, y - 7, pixel, y + 7, stroke="#333", opacity=1 - 0.55**count)
    for index, scheme in enumerate(scenario.schemes):
        cluster, _ = live_through(history, index, probes=0)
        y = ROW * (len(lanes) + index + 1.1)
        count = len(cluster.losses)
        outcome = {0: "no loss", 1: "1 loss"}.get(count, f"{count:,} losses")
        _label_row(drawing, y, shorten(scheme.name), outcome)
        _draw_scheme(drawing, x, y, cluster, colour(index))
    return drawing.markup()


def _lane(event: Event) -> str | None:
    if isinstance(event, DiskFailure):
        return _FAILURES[event.cause]
    if isinstance(event, Defect):
        return _DEFECTS[event.cause]
    return "Outages" if isinstance(event, Outage) and event.begins else None


def _label_row(drawing: Drawing, y: float, name: str, total: str) -> None:
    drawing.line(LEFT, y, RIGHT, y, class_="grid")
    drawing.text(LEFT - 10, y + 4, name, "end")
    drawing.text(RIGHT + 12, y + 4, total, "start")


def _draw_scheme(drawing: Drawing, x: Axis, y: float, cluster: Cluster, fill: str) -> None:
    running = [(cluster.installed[disk], x.high) for disk, _ in cluster.rebuilds.jobs]
    for start, end in _merged((x(start), x(end)) for start, end in [*cluster.spans, *running]):
        drawing.shape("rect", x=start, y=y - 7, width=end - start, height=14, fill=fill)
    for pixel, loss in {round(x(loss.time)): loss for loss in cluster.losses}.items():
        size = sum(casualty.size for casualty in loss.casualties)
        tooltip = f"{format_size(size)} lost after {format_time(loss.time)}"
        cross = f"M{pixel - 6} {y - 6:.1f}l12 12m0 -12l-12 12"
        drawing.shape("path", tooltip, d=cross, class_="loss")


def _merged(spans: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """Join overlapping spans of pixels, each widened until it can be seen."""
    merged: list[tuple[float, float]] = []
    for start, end in sorted(spans):
        end = max(end, start + 1.5)
        if merged and start <= merged[-1][1]:
            start, previous_end = merged.pop()
            end = max(end, previous_end)
        merged.append((start, end))
    return merged
