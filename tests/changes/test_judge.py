"""The judge, by a table."""

import random

import pytest

from mojette_ecc.changes.clock import read_clock
from mojette_ecc.changes.judge import (
    Clock,
    Stamp,
    Verdict,
    is_same_time,
    is_untouched,
    judge,
    needs_clock,
    time_to_settle,
)
from mojette_ecc.changes.stamps import Stamps

SECOND = 10**9
HOUR = 3600 * SECOND
THEN = 1_700_000_001 * SECOND + 123_456_789
LATER = THEN + 1234 * SECOND


def floor(tick):
    return THEN - THEN % tick


@pytest.mark.parametrize(
    ("seen", "same"),
    [
        (THEN, True),
        *((floor(tick), True) for tick in (100, 10**3, 10**7, SECOND, 2 * SECOND)),
        *((floor(tick) + tick, True) for tick in (100, 10**3, 10**7, SECOND, 2 * SECOND)),
        *((THEN + quarters * HOUR // 4, True) for quarters in (1, -1, 4, -4, 23, 104, -104)),
        (floor(2 * SECOND) + HOUR, True),
        (floor(2 * SECOND) + 2 * SECOND - HOUR, True),
        (THEN + 1, False),
        (THEN + SECOND, False),
        (floor(100) + 200, False),
        (floor(SECOND) + 2 * SECOND, False),
        (floor(2 * SECOND) - 2 * SECOND, False),
        (THEN + HOUR + 1, False),
        (THEN + HOUR // 8, False),
        (THEN + 105 * HOUR // 4, False),
        (THEN - 105 * HOUR // 4, False),
        (None, False),
    ],
)
def test_rounding_and_time_zones_leave_a_time_the_same(seen, same):
    assert is_same_time(THEN, seen) is same


def test_a_whole_tick_is_no_rounding():
    even = floor(2 * SECOND)
    assert not is_same_time(even, even + 2 * SECOND)
    assert not is_same_time(None, even)


UNKNOWN, STEADY, RESET = Clock.UNKNOWN, Clock.STEADY, Clock.RESET
TABLE = [
    # size, time, and the verdict under an unknown, a steady and a reset clock
    (100, THEN, "rotten rotten rotten"),
    (100, THEN + HOUR, "rotten rotten rotten"),
    (100, floor(SECOND), "rotten rotten rotten"),
    (100, LATER, "edited edited doubtful"),
    (101, THEN, "resized resized resized"),
    (101, THEN + HOUR, "resized resized resized"),
    (101, LATER, "edited edited edited"),
    (1, THEN - 1234 * SECOND, "edited edited edited"),
    (0, THEN, "resized resized resized"),
    (0, THEN + HOUR, "resized resized resized"),
    (0, LATER, "emptied emptied emptied"),
    (50, None, "edited edited edited"),
    (49, None, "doubtful doubtful doubtful"),
    (0, None, "doubtful doubtful doubtful"),
]


@pytest.mark.parametrize(("size", "time", "verdicts"), TABLE)
def test_other_content_gets_the_verdict_of_the_table(size, time, verdicts):
    recorded, seen = Stamp(100, THEN), Stamp(size, time)
    found = [judge(recorded, seen, clock, same_content=False) for clock in (UNKNOWN, STEADY, RESET)]
    assert [verdict.value for verdict in found] == verdicts.split()
    assert needs_clock(recorded, seen) is (len(set(found)) > 1)
    assert judge(recorded, seen, RESET, same_content=True) is Verdict.UNCHANGED


@pytest.mark.parametrize(
    ("size", "shift", "clock", "verdict"),
    [
        (101, HOUR, STEADY, "edited"),
        (0, HOUR, STEADY, "emptied"),
        (101, HOUR, UNKNOWN, "resized"),
        (101, HOUR, RESET, "resized"),
        (101, 0, STEADY, "resized"),
        (100, HOUR, STEADY, "rotten"),
    ],
)
def test_an_hourly_job_on_a_coarse_disk_is_an_edit(size, shift, clock, verdict):
    recorded, seen = Stamp(100, floor(SECOND)), Stamp(size, floor(SECOND) + shift)
    assert judge(recorded, seen, clock, same_content=False).value == verdict


@pytest.mark.parametrize(
    ("size", "clock", "verdict"),
    [
        (4096, RESET, "doubtful"),
        (4096, UNKNOWN, "edited"),
        (4097, RESET, "edited"),
        (12288, RESET, "edited"),
    ],
)
def test_a_copy_that_ends_at_a_page_may_have_been_interrupted(size, clock, verdict):
    recorded, seen = Stamp(10_000, THEN), Stamp(size, LATER)
    assert judge(recorded, seen, clock, same_content=False).value == verdict


def test_an_empty_file_may_grow_and_a_lost_size_is_in_doubt():
    assert judge(Stamp(0, THEN), Stamp(5, LATER), UNKNOWN, same_content=False) is Verdict.EDITED
    assert judge(Stamp(None, None), Stamp(5, None), UNKNOWN, same_content=False) is Verdict.DOUBTFUL
    assert judge(Stamp(2, None), Stamp(0, None), UNKNOWN, same_content=False) is Verdict.DOUBTFUL


def test_only_an_edit_or_the_same_content_frees_the_old_version():
    assert {v for v in Verdict if v.frees_old_version} == {Verdict.UNCHANGED, Verdict.EDITED}
    assert {v for v in Verdict if v.is_damage} == {Verdict.ROTTEN, Verdict.RESIZED}


@pytest.mark.parametrize(
    ("seen", "untouched"),
    [((100, THEN), True), ((100, THEN + HOUR), False), ((99, THEN), False), ((100, None), False)],
)
def test_only_the_very_same_stamp_spares_a_file_its_reading(seen, untouched):
    assert is_untouched(Stamp(100, THEN), Stamp(*seen)) is untouched
    assert not is_untouched(Stamp(100, None), Stamp(100, None))


@pytest.mark.parametrize(
    ("mtime", "age", "wait"),
    [
        (THEN, 0, 20_000_000),
        (THEN, 20_000_000, 0),
        (THEN, 19_999_999, 1),
        (floor(SECOND), 0, 2 * SECOND),
        (floor(SECOND), 3 * SECOND, 0),
        (floor(SECOND), -1, 0),
    ],
)
def test_a_fresh_time_needs_a_tick_to_settle(mtime, age, wait):
    assert time_to_settle(mtime, mtime + age) == wait


@pytest.mark.parametrize(
    ("untouched", "copied", "edited", "grown", "clock"),
    [
        (0, 0, 1, 0, UNKNOWN),
        (0, 1, 1, 0, RESET),
        (1, 0, 1, 0, STEADY),
        (0, 2, 1, 0, RESET),
        (1, 2, 1, 0, RESET),
        (1, 1, 1, 0, UNKNOWN),
        (1, 3, 1, 0, RESET),
        (3, 1, 1, 0, STEADY),
        (2, 2, 1, 0, UNKNOWN),
        (0, 100, 3, 0, RESET),
        (0, 0, 100, 0, UNKNOWN),
        (0, 10, 1, 10, UNKNOWN),
    ],
)
def test_the_clock_is_what_most_files_show(untouched, copied, edited, grown, clock):
    """Records of 100 bytes still have their content, and those of 200 do not."""
    files = [
        *[(Stamp(100, THEN), Stamp(100, THEN))] * untouched,
        *[(Stamp(200, THEN), Stamp(200, LATER))] * edited,
        *[(Stamp(100, THEN), Stamp(100, LATER))] * copied,
        *[(Stamp(100, THEN), Stamp(101, LATER))] * grown,
        *[(Stamp(0, THEN), Stamp(0, THEN))] * 50,
    ]
    read = []
    assert read_clock(files, lambda each: read.append(each) or each.size == 100) is clock
    assert len(read) <= 16


def test_a_moved_file_is_found_by_every_time_that_the_judge_calls_the_same():
    rng, found = random.Random(1), 0
    for _ in range(3000):
        recorded = rng.randrange(2 * 10**18)
        tick = rng.choice([1, 100, 10**7, SECOND, 2 * SECOND])
        seen = recorded + rng.randrange(-110, 110) * HOUR // 4
        seen += rng.randrange(3) * tick - seen % tick
        stamps = Stamps()
        stamps.add(Stamp(7, seen))
        assert stamps.has_one_like(Stamp(7, recorded)) is is_same_time(recorded, seen)
        assert not stamps.has_one_like(Stamp(8, recorded))
        found += is_same_time(recorded, seen)
    assert 1000 < found < 2500
