"""The worked example of Ceko, Hajdu and Tijdeman (2022, section 10), step by step.

    python examples/paper_example.py                 # over the integers
    python examples/paper_example.py --prime 65537   # over GF(p), which needs galois

The paper gives four of its seven wrong lines with one sign of t and computes with the other.
These are the lines that its printed numbers belong to.
"""

import argparse

import numpy as np

from mojette_ecc.tomography import Trace, correct, project, short_directions

ERRORS = {
    ((1, 1), 0): -3,
    ((1, 1), 4): 3,
    ((2, -1), -6): -2,
    ((2, -1), -1): 1,
    ((1, -2), -7): 2,
    ((1, -2), -5): -4,
    ((1, -2), -3): 2,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the steps of the paper's worked example.")
    parser.add_argument("--prime", type=int, help="work in GF(PRIME), not in the integers")
    prime = parser.parse_args().prime

    # The steps depend on the errors alone, so the paper takes a grid of zeros.
    grid = np.zeros((8, 8), dtype=int)
    if prime is not None:
        import galois

        grid = galois.GF(prime)(grid)
    sums = project(grid, short_directions(16))

    trace = Trace()
    result = correct(sums.with_errors(ERRORS), max_errors=7, max_directions=4, trace=trace)
    print(trace)
    print(f"Corrected {len(result.errors)} line sums.")
    print(f"They equal the original ones: {result.projections == sums}")


if __name__ == "__main__":
    main()
