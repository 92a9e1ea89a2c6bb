"""Which files are read to learn whether the times of a folder can be believed."""

import pytest

from mojette_ecc.changes.clock import read_clock
from mojette_ecc.changes.judge import Clock, Stamp


def retimed(*sizes):
    return [(Stamp(size, 1), Stamp(size, 2)) for size in sizes]


def test_an_empty_file_is_no_witness_and_hides_none():
    assert read_clock(retimed(0, 5, 6, 7), lambda _: True) is Clock.RESET


def test_only_the_smallest_files_are_read():
    read = []
    read_clock(retimed(*range(40, 0, -1)), lambda recorded: read.append(recorded.size) or True)
    assert sorted(read) == list(range(1, 17))


@pytest.mark.parametrize("resized", [3, 4])
def test_no_file_is_read_unless_most_others_have_a_new_time(resized):
    files = [*retimed(5, 6), *[(Stamp(1, 1), Stamp(2, 2))] * resized]
    assert read_clock(files, lambda _: pytest.fail("a file was read")) is Clock.UNKNOWN
