"""Add up a set's stripes, in order, into a report or an error."""

import xxhash

from mojette_ecc.errors import RestoreError, StorageError
from mojette_ecc.reports.sets import Damage, Report
from mojette_ecc.shards.reader import Stripe
from mojette_ecc.shards.select import title
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.support.printing import printable


class Tally:
    """What has been restored, mended and lost of one set so far."""

    def __init__(self, shard_set: ShardSet, start: int = 0) -> None:
        self._set = shard_set
        self.position = start
        """The bytes before this one have been counted."""
        self._digests = xxhash.xxh3_128()
        self._digested = 0
        self.damage: list[Damage] = []
        self.methods: dict[str, int] = {}
        self.mended: dict[int, str] = {}
        self.corrected = 0
        self.lost: list[tuple[int, int | None]] = []
        self.checksum_only: list[tuple[int, int]] = []

    @property
    def digest(self) -> bytes:
        """The whole file's digest, once every stripe has been added."""
        return self._digests.digest()

    def add(self, stripe: Stripe, end: int) -> None:
        """Count a stripe, up to byte `end` of the file. What was skipped before it is lost."""
        self.damage += stripe.damage
        if stripe.data is None or stripe.record is None:
            self.lose(end)
            if self._set.size == 0:
                self.lost = [(0, 0)]
            return
        self.lose(stripe.start)
        self.position = end
        self.methods[stripe.method] = self.methods.get(stripe.method, 0) + 1
        self.corrected += stripe.corrected
        if stripe.damage:
            self.mended[stripe.number] = stripe.method
        self._digests.update(stripe.record.digest)
        self._digested += 1
        whole = stripe.record.last and self._digested == stripe.number + 1
        if whole and self._set.digest not in (None, self.digest):
            raise RestoreError(
                f"{title(self._set)}: cannot restore: the stripes do not match the file's digest. "
                "They come from different versions of the file."
            )

    def lose(self, end: int | None) -> None:
        """Count the bytes from the position up to `end` as lost."""
        if end is None or end > self.position:
            joined = self.lost and self.lost[-1][1] == self.position
            self.lost.append((self.lost.pop()[0] if joined else self.position, end))
            self.position = end or self.position

    def salvage(self, end: int) -> None:
        """Count the bytes from the position up to `end` as saved from a lost stripe."""
        joined = self.checksum_only and self.checksum_only[-1][1] == self.position
        self.checksum_only.append((self.checksum_only.pop()[0] if joined else self.position, end))
        self.position = end

    def report(self, *, margin: int | None = None, odd_sizes: tuple[str, ...] = ()) -> Report:
        info = self._set.info()
        unreached = any(member.unreached for _, member in self._set.members)
        flawed = self.damage or info.missing or odd_sizes or unreached
        causes = [why_lost(self._set)] if self.lost or self.checksum_only else []
        if saved := sum(end - start for start, end in self.checksum_only):
            causes.append(
                f"{saved} bytes were saved from lost stripes. They rest on sector checksums, "
                "and not on a digest."
            )
        return Report(
            info=info,
            status="lost" if causes else "repairable" if flawed else "intact",
            damage=tuple(self.damage),
            methods=self.methods,
            mended=self.mended,
            corrected_line_sums=self.corrected,
            lost_ranges=tuple(self.lost),
            margin=margin,
            notes=(*causes, *self._set.notes, *odd_sizes, *_read_errors(self._set)),
            checksum_only_ranges=tuple(self.checksum_only),
        )


def require_reach(shard_set: ShardSet) -> None:
    """Call before anything is given up for lost: it is not, while a source has not answered."""
    if shard_set.out_of_reach():
        raise refusal(shard_set)


def refusal(shard_set: ShardSet, stripe: Stripe | None = None) -> RestoreError | StorageError:
    if unreached := shard_set.out_of_reach():
        return StorageError(
            f"{title(shard_set)}: cannot be read without what could not be reached:\n"
            + "".join(f"  {printable(each)}\n" for each in unreached)
            + "It may well be intact. Run again when that is back, or leave it out if it is gone."
        )
    lines = [why_lost(shard_set, stripe), *shard_set.notes, *_read_errors(shard_set)]
    if shard_set.enough or shard_set.layout.code.systematic:
        lines.append(f"{shard_set.how_to_salvage} writes what can be saved.")
    return RestoreError(f"{title(shard_set)}: cannot restore: " + "\n".join(lines))


def why_lost(shard_set: ShardSet, stripe: Stripe | None = None) -> str:
    code = shard_set.layout.code
    present = sorted({shard for shard, member in shard_set.members if not member.gone})
    absent = [shard for shard in range(code.shards) if shard not in present]
    if (short := code.needed - len(present)) > 0:
        return (
            f"found {len(present)} of the {code.needed} shards needed ({_list(present)}).\n"
            f"Add any {'one' if short == 1 else short} of shards {_list(absent)} and run again."
        )
    if stripe is None and not shard_set.furthest.last:
        return f"every shard is cut short: nothing is left from byte {shard_set.reach} on."
    advice = f"Add a missing shard ({_list(absent)}), or" if absent else "Add"
    where = "some stripes are"
    if stripe is not None:
        hit = sorted({damage.shard for damage in stripe.damage})
        seen = f"; bad sectors in shards {_list(hit)}" if hit else ""
        where = f"stripe {stripe.number} (from byte {stripe.start}{seen}) is"
    return f"{where} damaged past repair.\n{advice} another copy of a damaged shard, and run again."


def _read_errors(shard_set: ShardSet) -> list[str]:
    return [
        f"reading {printable(holder.source.label)} failed: {holder.error}"
        for holder in shard_set.holders
        if holder.error
    ]


def _list(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers))
