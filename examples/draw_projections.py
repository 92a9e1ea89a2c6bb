"""Draw a small grid and three of its projections. Needs matplotlib.

python examples/draw_projections.py docs/images/projections.png
"""

import argparse

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from mojette_ecc.tomography import project

GRID = np.array([[3, 1, 4, 1], [5, 9, 2, 6], [5, 3, 5, 8]])
COLOURS = {(1, -1): "#1b7f5c", (1, 0): "#2563b0", (1, 1): "#c2491d"}
SHADED_POINT = (1, 1)


def draw_projection(panel: Axes, direction: tuple[int, int], colour: str) -> None:
    """Draw the grid with row i downwards, and each line running on to its sum below it."""
    a, b = direction
    sums = project(GRID, [direction])
    below = len(GRID) + 0.35
    i, j = np.indices(GRID.shape)
    text = {"ha": "center", "va": "center", "fontsize": 14, "zorder": 4}
    for t, total in zip(sums.lines(direction), sums[direction], strict=True):
        on_line = b * i - a * j == t
        shaded = on_line[SHADED_POINT]
        rows, columns = np.nonzero(on_line)
        end = (b * below - t) / a
        panel.plot([columns[0], end], [rows[0], below], color=colour, lw=2.6 if shaded else 0.9)
        face, ink = (colour, "white") if shaded else ("white", "#222222")
        style = {"facecolor": face, "zorder": 3}
        panel.add_patch(Circle((end, below), 0.38, edgecolor=colour, lw=1.6, **style))
        panel.text(end, below, total, color="white" if shaded else colour, weight="bold", **text)
        for y, x in zip(rows, columns, strict=True):
            panel.add_patch(Rectangle((x - 0.33, y - 0.33), 0.66, 0.66, ec="#555555", **style))
            panel.text(x, y, GRID[y, x], color=ink, **text)
        if shaded:
            equation = f"{' + '.join(map(str, GRID[on_line]))} = {total}"
    middle = (GRID.shape[1] - 1) / 2
    panel.text(middle, -0.9, f"direction {direction}", color=colour, weight="bold", **text)
    panel.text(middle + b * (below - 1) / a, below + 0.9, equation, color=colour, **text)
    panel.update_datalim([(middle, -1.1), (middle, below + 1.1)])
    panel.margins(x=0.06, y=0.01)
    panel.set_aspect("equal")
    panel.invert_yaxis()
    panel.axis("off")


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw a small grid and its projections.")
    parser.add_argument("output", help="the picture to write, such as projections.png")
    output = parser.parse_args().output

    figure = Figure(figsize=(11.5, 3.5), layout="constrained")
    widths = [GRID.shape[1] - 0.25 + abs(b) * (len(GRID) + 0.35) for _, b in COLOURS]
    panels = figure.subplots(1, len(COLOURS), width_ratios=widths, gridspec_kw={"wspace": 0.06})
    for panel, (direction, colour) in zip(panels, COLOURS.items(), strict=True):
        draw_projection(panel, direction, colour)
    figure.savefig(output, dpi=110)


if __name__ == "__main__":
    main()
