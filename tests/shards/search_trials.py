"""Seeded damage around the limits of the search: python -m tests.shards.search_trials COUNT

Each trial decodes with salvage, so that what a failed search leaves behind is checked too.
"""

import io
import random
import sys
from collections import Counter

import mojette_ecc
from tests.damage import burst, flip_bits, garble, kill_sectors, noise, survivors
from tests.shards.salvage_trials import assert_salvaged

CODES = [(4, 2), (4, 2), (4, 2), (10, 4), (6, 3), (2, 1), (2, 2)]


def content(size, rng):
    """Noise, or what makes the signs of flips alike and the words near p."""
    fill = rng.choice([None, None, None, b"\0", b"\xff", b"\xf7\xff\xff\xff", b"some text. "])
    return noise(size, rng.getrandbits(32)) if fill is None else (fill * size)[:size]


def trial(seed):
    rng = random.Random(seed)
    needed, spare = rng.choice(CODES)
    size = 4 << 20 if seed % 200 == 199 else int(2 ** rng.uniform(13, 15.5))
    data = content(size, rng)
    shards = mojette_ecc.encode(data, needed, spare, systematic=rng.random() < 0.3, threads=1)
    lost = rng.choice([0, 0, rng.randrange(spare)])
    spoilt = survivors(shards, needed + spare - lost, rng)
    # The limit is near one fault in 40 stored bytes with two spare shards, and far less with one.
    faults = sum(map(len, spoilt)) / (40 if spare - lost > 1 else 300) * 2 ** rng.uniform(-3, 0.5)
    if rng.random() < 0.6:
        flip_bits(spoilt, rng, int(faults))
    else:
        garble(spoilt, rng, int(faults / 2), rng.choice([1, 4]))
    if rng.random() < 0.2:
        kill_sectors(spoilt, rng, count=rng.randint(1, 2))
    if rng.random() < 0.2:
        burst(spoilt[0], rng.randrange(len(spoilt[0])), rng.randrange(2000), rng)
    out = io.BytesIO()
    try:
        report = mojette_ecc.decode_stream(
            spoilt, out, salvage=True, ignore_checksums=rng.random() < 0.1, threads=1
        )
    except mojette_ecc.RestoreError:
        assert not out.getvalue()
        return "not recognised"
    if assert_salvaged(report, out.getvalue(), data):
        return "refused"
    return "searched" if "search" in report.methods else "restored otherwise"


if __name__ == "__main__":
    print(dict(Counter(map(trial, range(int(sys.argv[1]))))))
