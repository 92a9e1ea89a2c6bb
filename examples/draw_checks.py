"""Draw the codec's local checks at 4+2, for docs/method.md. Needs matplotlib.

python examples/draw_checks.py docs/images/checks.png
"""

import argparse

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mojette_ecc.codec.band import make_band
from mojette_ecc.codec.checks import local_checks
from mojette_ecc.codec.geometry import Code
from mojette_ecc.kernel.interface import P
from mojette_ecc.kernel.search import Column

CODE = Code(4, 2)
SHARDS = sorted(range(CODE.shards), key=CODE.slope)
CHECKS = local_checks(CODE, tuple(range(CODE.shards)))
COLOURS = "#bcd3f2", "#f5c9b8"


def draw_rows(panel: Axes, rows: list[dict[int, int]], width: int, colours: tuple) -> None:
    """A row of boxes for each projection, with a coefficient in some of them."""
    for row, coefficients in enumerate(rows):
        for place in range(width):
            value = coefficients.get(place, 0)
            colour = colours[place % len(colours)] if value else "white"
            panel.add_patch(Rectangle((place - 0.5, row - 0.5), 1, 1, fc=colour, ec="0.8"))
            if value:
                signed = value - P if value > P // 2 else value
                panel.text(place, row, f"{signed:+}", ha="center", va="center")
    panel.set(xlim=(-0.5, width - 0.5), ylim=(len(rows) - 0.5, -0.5), aspect="equal", xticks=[])
    panel.set_yticks(range(len(rows)), [f"slope {CODE.slope(shard)}" for shard in SHARDS])
    panel.tick_params(length=0)


def one_check() -> list[dict[int, int]]:
    """Line j is multiplied by x^i to reach the check at i + j, so the terms run backwards."""
    check = CHECKS[0]
    end = max(shift + len(values) for shift, values in check.values())
    return [
        {end - check[s].shift - i: int(value) for i, value in enumerate(check[s].coefficients)}
        if s in check
        else {}
        for s in SHARDS
    ]


def traces() -> list[dict[int, int]]:
    """The column of one line of each projection, from the pair of checks at which it leads."""
    one_line = {shard: np.zeros(1, bool) for shard in SHARDS}
    band = make_band(CHECKS, one_line, one_line, backwards=False, most_eliminations=0)
    columns = [Column(*row) for row in band.columns[np.argsort(band.lines)].tolist()]
    return [
        dict(enumerate(band.coefficients[each.start :][: each.length].tolist(), each.lead % 2))
        for each in columns
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture")
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(10, 12))
    draw_rows(left, one_check(), 10, COLOURS[1:])
    left.set(title="With these weights, the sums add up to zero", xlabel="line sums")
    draw_rows(right, traces(), 12, COLOURS)
    right.set(
        title="What an error of 1 in each direction adds to the checks",
        xlabel="the two checks of each column, in the order in which they are read",
    )
    figure.savefig(parser.parse_args().picture, dpi=100)


if __name__ == "__main__":
    main()
