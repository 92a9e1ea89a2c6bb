"""Times for files, and the ways in which they move without an edit. It remembers which did."""

import itertools
import random

from tests.systems import WINDOWS

SECOND = 10**9
HOUR = 3600 * SECOND
_DAY = 24 * HOUR
_TICK = 3 * _DAY + 7_123_456_789
"""Longer than any two time zones lie apart, so that no edit looks like a shift by chance."""
if WINDOWS:
    _TICK -= _TICK % 100  # Its disks keep no finer times.

ZONES = {"summer": HOUR, "winter": 0, "nepal": 23 * HOUR // 4, "hawaii": -10 * HOUR}
ROUNDINGS = {
    "ntfs": lambda time: time - time % 100,
    "exfat": lambda time: time - time % 10**7,
    "hfs": lambda time: time - time % SECOND,
    "fat": lambda time: time + -time % (2 * SECOND),
}
MOVES = (*ZONES, *ROUNDINGS, "copy")
"""A copy keeps no times: each file gets that of its copying."""


class Times:
    def __init__(self):
        self._now, self._random = 1_700_000_000 * SECOND, random.Random(0)
        self._setbacks = itertools.count(1)
        self._origins = {}
        """For each time that has moved: the one that it first was, and its zone."""

    def now(self):
        self._now += _TICK
        return self._now

    def long_ago(self):
        return self._random.randrange(10**9) * SECOND

    def turn_back(self, days):
        """By a few odd seconds more, so that no time is given twice."""
        self._now -= days * _DAY + next(self._setbacks) * 13 * SECOND

    def move(self, times, how):
        """Takes and gives a time for each name."""
        return {name: self._move(time, how) for name, time in times.items()}

    def is_one_moment(self, one, other):
        return one is not None and self._origin(one)[0] == self._origin(other)[0]

    def _move(self, time, how):
        if how == "copy":
            return self.now()
        first, zone = self._origin(time)
        if how in ZONES:
            time, zone = time - zone + ZONES[how], ZONES[how]
        else:
            time = ROUNDINGS[how](time)
        self._origins[time] = first, zone
        return time

    def _origin(self, time):
        return self._origins.get(time, (time, 0))
