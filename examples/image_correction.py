"""Damage an image's projections, then rebuild it with and without correction. Needs matplotlib.

python examples/image_correction.py picture.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

from mojette_ecc.tomography import (
    Correction,
    Projections,
    correct,
    katz_directions,
    project,
    reconstruct,
)

SIZE = 64
MARK = "#e4572e"


def make_image() -> np.ndarray:
    """A sun over two hills, in grey levels from 0 to 255."""
    y, x = np.indices((SIZE, SIZE)) / SIZE
    image = 120 + 110 * y
    image[np.hypot(x - 0.7, y - 0.27) < 0.14] = 255
    image[y > 0.6 + 0.12 * np.cos(7 * x + 1.2)] = 85
    image[y > 0.8 + 0.07 * np.sin(6 * x)] = 35
    return image.astype(int)


def damage(sums: Projections, count: int) -> Projections:
    """Change `count` line sums, chosen at random, by up to 200."""
    rng = np.random.default_rng(1)
    lines = [(direction, int(t)) for direction in sums for t in sums.lines(direction)]
    chosen = rng.choice(len(lines), count, replace=False)
    return sums.with_errors({lines[n]: int(rng.integers(1, 201)) for n in chosen})


def draw(
    image: np.ndarray, uncorrected: np.ndarray, corrected: np.ndarray, result: Correction
) -> Figure:
    figure = Figure(figsize=(11, 4.3), layout="constrained")
    panels = figure.subplots(1, 3)
    titles = (
        f"Original\n{sum(map(len, result.projections.values())):,} line sums "
        f"in {len(result.projections)} directions",
        f"Rebuilt with {len(result.errors)} wrong line sums\n"
        f"{np.count_nonzero(uncorrected != image):,} of {image.size:,} pixels wrong",
        "Corrected, with the wrong lines marked\n"
        f"{np.count_nonzero(corrected != image)} pixels wrong",
    )
    for panel, grid, title in zip(panels, (image, uncorrected, corrected), titles, strict=True):
        panel.imshow(np.clip(grid, 0, 255).astype(int), cmap="gray", vmin=0, vmax=255)
        panel.set(title=title, xticks=[], yticks=[])
        panel.autoscale(False)

    i, j = np.indices(image.shape)
    for (a, b), t in result.errors:
        rows, columns = np.nonzero(b * i - a * j == t)
        panels[2].axline((columns[0], rows[0]), (columns[0] + b, rows[0] + a), color=MARK, lw=0.7)
        panels[2].plot(columns, rows, "s", color=MARK, markersize=3)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw an image before and after correction.")
    parser.add_argument("output", help="the picture to write, such as picture.png")
    output = parser.parse_args().output

    image = make_image()
    sums = project(image, katz_directions(image.shape))
    measured = damage(sums, (len(sums) - 1) // 2)

    uncorrected = reconstruct(measured, check=False)
    result = correct(measured)
    corrected = reconstruct(result.projections)

    draw(image, uncorrected, corrected, result).savefig(output, dpi=100, bbox_inches="tight")
    print(f"Located {len(result.errors)} wrong line sums in {len(sums)} projections.")
    print(f"Wrong pixels without correction: {np.count_nonzero(uncorrected != image)}")
    print(f"Wrong pixels with correction: {np.count_nonzero(corrected != image)}")


if __name__ == "__main__":
    main()
