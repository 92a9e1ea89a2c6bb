"""What the recovery ladder of `codec.ladder` makes of a damaged stripe, worked out without bytes.

Holes are judged by the codec's own peeling plan and rank test. Flipped bits are judged by the
bounds of the paper's two theorems, lane by lane. Only what is then left for the search takes bytes.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Set
from dataclasses import dataclass, field

import numpy as np

from mojette_ecc.codec import grids, holes
from mojette_ecc.codec.geometry import Code, Geometry
from mojette_ecc.codec.ladder import MAX_ROUNDS
from mojette_ecc.codec.lanes import is_hopeless, scattered
from mojette_ecc.format.layout import StripeLayout
from mojette_ecc.kernel.interface import CHECKSUM, PAYLOAD, SECTOR, TAG
from mojette_ecc.shards.recover import FLIPS_IN_CHECKSUM
from mojette_ecc.simulation.models.ghosts import hides_ghost
from mojette_ecc.simulation.models.stand_in import StandIn
from mojette_ecc.simulation.models.stripes import Wear

_QUICK_HOLES = 256
"""So few holes are within the codec's limits on work at any geometry."""

Lines = Mapping[int, set[int]]


@dataclass
class _Suspect:
    """A sector that is in place but fails its checksum."""

    shard: int
    lines: set[int]
    errors: set[tuple[int, int]] = field(default_factory=set)
    """The line and lane of each wrong word."""
    flips_in_checksum: int = 0
    flips_elsewhere: int = 0
    """In what no correction rewrites: the lead, the tail and the padding."""

    @property
    def can_pass(self) -> bool:
        return self.flips_in_checksum <= FLIPS_IN_CHECKSUM and not self.flips_elsewhere


class LadderModel:
    """Climbs the ladder for a stripe with `needed` shards or more. `restored` is the outcome."""

    def __init__(self, layout: StripeLayout, wear: Wear, stand_in: StandIn) -> None:
        self._layout, self._geometry = layout, layout.geometry
        present = [s for s in range(self._geometry.code.shards) if s not in wear.missing]
        self._dead: dict[int, set[int]] = {shard: set() for shard in present}
        self._suspects: list[_Suspect] = []
        self._used_paper = False
        self._note(wear)
        self._last_holes: Lines = {}
        self._real_method: str | None = None
        self.restored = self._climb()
        self.searched = not self.restored and self._is_worth_a_search()
        if self.searched:
            self._real_method = stand_in.method(wear)
            self.restored = self._real_method is not None

    def method(self) -> str:
        """Name the method as the codec's reports do."""
        if self._real_method is not None:
            return self._real_method
        if self._used_paper:
            return "prony"
        if sum(not lines for lines in self._last_holes.values()) >= self._geometry.code.needed:
            return "peel"
        return "solve" if self._plan(self._last_holes).unknowns else "peel_around"

    def _note(self, wear: Wear) -> None:
        layout, cell = self._layout, self._geometry.cell
        gone = {(hit.shard, s) for hit in wear.damage if hit.bit is None for s in hit.sectors}
        for shard, sector in gone:
            self._dead[shard].update(layout.lines_in_sector(shard, sector))
        suspects: dict[tuple[int, int], _Suspect] = {}
        for shard, (sector, *_), bit in wear.damage:
            if bit is None or (shard, sector) in gone:
                continue
            byte = bit // 8
            if byte < CHECKSUM.start or sector * SECTOR + byte >= layout.block_sizes[shard]:
                continue  # Outside what the checksum covers.
            lines = layout.lines_in_sector(shard, sector)
            suspect = suspects.setdefault((shard, sector), _Suspect(shard, set(lines)))
            first_cell = TAG + max(0, layout.lead_size - sector * PAYLOAD)
            slot, within = divmod(byte - first_cell, cell)
            if 0 <= slot < len(lines):
                suspect.errors.add((lines[slot], within // 4))
            elif byte < CHECKSUM.stop:
                suspect.flips_in_checksum += 1
            elif byte >= TAG:
                suspect.flips_elsewhere += 1
        self._suspects = [suspect for suspect in suspects.values() if suspect.lines]

    def _climb(self) -> bool:
        for _ in range(MAX_ROUNDS):
            before = self._holes()
            self._correct_lanes()
            if self._determined(self._holes()):
                return True
            if not self._suspects:
                return False
            self._fill()
            if self._holes() == before or not self._suspects:
                break
        # The last resort is to believe the suspects, which is right if no wrong word is left.
        believable = self._suspects and not any(suspect.errors for suspect in self._suspects)
        return bool(believable) and self._determined(self._dead)

    def _is_worth_a_search(self) -> bool:
        """It needs a spare shard for its checks, and it does nothing about dead sectors."""
        has_spare = len(self._dead) > self._geometry.code.needed
        return has_spare and bool(self._suspects) and self._determined(self._dead)

    # Places known.

    def _holes(self) -> Lines:
        places = {shard: lines.copy() for shard, lines in self._dead.items()}
        for suspect in self._suspects:
            places[suspect.shard] |= suspect.lines
        return places

    def _determined(self, places: Lines) -> bool:
        self._last_holes, code = places, self._geometry.code
        whole = [shard for shard, lines in places.items() if not lines]
        if len(whole) >= code.needed:
            return True
        if not code.systematic and len(places) == len(whole) + 1 == code.needed:
            [(shard, lines)] = [item for item in places.items() if item[1]]
            run = range(min(lines), max(lines) + 1)
            if len(run) == len(lines):
                if hides_ghost(self._geometry, shard, whole, run):
                    return False
                if len(run) <= _QUICK_HOLES:
                    return True
        return holes.determined(self._geometry, places)

    def _plan(self, places: Lines) -> holes.PeelingPlan:
        one_lane = Geometry(self._geometry.code, 4, self._geometry.columns)
        flags = {s: np.isin(np.arange(one_lane.lines(s)), [*lines]) for s, lines in places.items()}
        return holes.plan(one_lane, flags)

    def _fill(self) -> None:
        """Forget the damage on the lines whose points peeling reaches."""
        zeros = {shard: grids.blank(self._geometry.lines(shard), 1) for shard in self._dead}
        filled = holes.fill(self._plan(self._holes()), zeros)
        for shard, lines in self._dead.items():
            self._dead[shard] = {line for line in lines if not filled[shard][line]}
        for suspect in self._suspects:
            suspect.lines = {line for line in suspect.lines if not filled[suspect.shard][line]}
            suspect.errors = {error for error in suspect.errors if error[0] in suspect.lines}
        self._suspects = [suspect for suspect in self._suspects if suspect.lines]

    # Places unknown.

    def _correct_lanes(self) -> None:
        if not self._suspects:
            return
        direction_of, erased = _usable_directions(self._geometry.code, self._dead)
        voting = [suspect for suspect in self._suspects if suspect.shard in direction_of]
        doubted = {direction_of[suspect.shard] for suspect in voting}
        wrong: defaultdict[int, Counter[int]] = defaultdict(Counter)
        for suspect in voting:
            for _, lane in suspect.errors:
                wrong[lane][direction_of[suspect.shard]] += 1
        mended = _corrected_lanes(self._geometry.lanes, wrong, erased, doubted)

        rechecked = set()
        for suspect in voting:
            if gone := {error for error in suspect.errors if error[1] in mended}:
                suspect.errors -= gone
                rechecked.add(suspect.shard)
        self._used_paper |= bool(rechecked)
        self._suspects = [
            suspect
            for suspect in self._suspects
            if suspect.errors or not suspect.can_pass or suspect.shard not in rechecked
        ]


def _usable_directions(code: Code, dead: Lines) -> tuple[dict[int, int], dict[int, int]]:
    """Return each usable shard's direction, and each direction's number of dead lines."""
    members = [[shard] for shard in dead if not code.holds_row(shard)]
    if code.systematic and all(row in dead for row in range(code.needed)):
        members.append(list(range(code.needed)))
    erased = [sum(len(dead[shard]) for shard in shards) for shards in members]
    kept = sorted(range(len(members)), key=erased.__getitem__)
    while kept and 2 + sum(erased[h] for h in kept) >= len(kept):
        kept.pop()
    return {shard: h for h in kept for shard in members[h]}, {h: erased[h] for h in kept}


def _corrected_lanes(
    lanes: int, wrong: Mapping[int, Counter[int]], erased: Mapping[int, int], doubted: Set[int]
) -> set[int]:
    """`wrong` counts errors by lane and direction. Doubted directions have a suspect sector."""
    pending = range(lanes) if any(erased.values()) else wrong
    corrected, failures = set[int](), 0
    for lane in scattered(pending):
        if lane not in wrong or _correctable(wrong[lane], erased, doubted):
            corrected.add(lane)
        elif is_hopeless(failures := failures + 1, len(corrected)):
            break
    return corrected


def _correctable(errors: Counter[int], erased: Mapping[int, int], doubted: Set[int]) -> bool:
    if 2 * errors.total() + sum(erased.values()) < len(erased):
        return True  # Theorem 2.1.
    # Theorem 2.2: each correct direction gives a power sum, and each one mended is correct.
    costs = sorted(2 * errors[h] + erased[h] for h in erased if h in doubted or erased[h])
    correct = len(erased) - len(costs)
    return correct > 0 and all(cost <= correct + done for done, cost in enumerate(costs))
