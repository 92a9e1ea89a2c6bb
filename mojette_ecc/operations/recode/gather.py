"""Join small files in new packs: for --pack, and to save them from a pack with a lost stripe."""

import io
from contextlib import closing
from dataclasses import replace

from mojette_ecc.backends.base import Spot
from mojette_ecc.errors import MojetteError, RestoreError, StorageError
from mojette_ecc.format.description import Description
from mojette_ecc.format.planning import plan_layout
from mojette_ecc.gate.rules import Foreseen
from mojette_ecc.gate.sets import copies_of, spots_of
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.accounts import Accounts
from mojette_ecc.operations.recode.writing import whole_set_in
from mojette_ecc.reports.status import Status
from mojette_ecc.repository import names
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.placement import Spread, deal, places_to_spare
from mojette_ecc.repository.settle import discard
from mojette_ecc.repository.tree.manifest import Pack
from mojette_ecc.repository.tree.packs import NAME, PackBuilder, Packing, footprint
from mojette_ecc.repository.versions import beyond_reach, fingerprint_of
from mojette_ecc.shards.decode import Reading, decode_to_sink, restorable_size
from mojette_ecc.shards.set_reader import SetReader
from mojette_ecc.shards.sets import ShardSet
from mojette_ecc.shards.tally import refusal
from mojette_ecc.shards.verify import verify_set
from mojette_ecc.support.printing import printable

_SOME_DIGEST = "0" * 32
"""A dry run reads no file, and needs only the length of each one's record."""


class Gathering:
    """Reads files from their sets into one new pack. Only a manifest makes that count."""

    def __init__(self, packing: Packing, accounts: Accounts, work: Work) -> None:
        self._packing, self._accounts, self._work = packing, accounts, work
        self._outcomes, self._builder = accounts.outcomes, PackBuilder()
        self._joined: list[Entry] = []
        self._emptied: list[tuple[Holding, list[Spot]]] = []

    def take(self, holding: Holding) -> None:
        try:
            with closing(holding.open()) as shard_set:
                if not shard_set.enough:
                    raise refusal(shard_set)
                if not holding.kept:
                    spread = Spread(shard_set.layout.code, holding.site, copies_of(shard_set))
                    self._accounts.started_from(spread.spare_places)
                if holding.packed:
                    self._take_from_pack(holding, shard_set)
                else:
                    size = restorable_size(shard_set)
                    self._join(holding.files[0]._replace(size=size), SetReader(shard_set))
                    self._emptied.append((holding, spots_of(shard_set)))
        except (MojetteError, OSError) as error:
            self._fail(holding, error)

    def store(self) -> tuple[list[Entry], dict[str, Pack]]:
        """The entries and the pack to put on record."""
        if not self._joined:
            return [], {}
        try:
            stem, pack = self._foresee() if self._packing.folder.is_rehearsed else self._write()
        except StorageError as error:
            for entry in self._joined:
                named = StorageError(f"{printable(entry.path)}: {error}")
                named.__cause__ = error
                self._outcomes.fail(entry.path, named)
            return [], {}
        code, places = self._packing.code, len(self._packing.folder.places)
        self._outcomes.limit(places_to_spare(code.needed, code.spare, places))
        self._outcomes.count(Status.RECODED, sum(not entry.removed for entry in self._joined))
        for holding, spots in self._emptied:
            self._accounts.free(holding.site, spots)
        if pack is None:
            return [], {}
        return [entry._replace(pack=stem) for entry in self._joined], {stem: pack}

    def _take_from_pack(self, holding: Holding, pack: ShardSet) -> None:
        reader = SetReader(pack)
        for entry in holding.files:
            try:
                self._join(entry, reader)
            except RestoreError as error:
                self._fail(replace(holding, files=[entry]), error)

    def _join(self, entry: Entry, reader: SetReader) -> None:
        packed = entry._replace(set_id="", stored=0, replaces=entry.set_id, digest=_SOME_DIGEST)
        if not self._packing.folder.is_rehearsed:
            sink = io.BytesIO()
            decode_to_sink(
                reader, sink, Reading(entry.offset, entry.offset + entry.size, threads=1)
            )
            content = sink.getvalue()
            packed = packed._replace(digest=fingerprint_of(content))
            packed = packed._replace(offset=self._builder.add(packed, content))
        self._joined.append(packed)

    def _write(self) -> tuple[str, Pack]:
        folder = self._packing.folder
        stem, pack = self._builder.store(self._packing, self._work.threads)
        homes = enumerate(deal(self._packing.code, folder.places))
        with closing(whole_set_in([Spot(p, names.shard(stem, n)) for n, p in homes])) as new:
            if verify_set(new, threads=self._work.threads).report.status != Status.INTACT:
                raise StorageError(f"pack {stem} does not read back as written")
            self._accounts.add(folder, spots_of(new))
        return stem, pack

    def _foresee(self) -> tuple[str, None]:
        how, size = self._packing, sum(map(footprint, self._joined))
        plan = plan_layout(how.code, size, len(Description(NAME).pack()), how.stripe_size)
        shards = zip(deal(how.code, how.folder.places), plan.shard_sizes, strict=True)
        self._accounts.add(how.folder, (Spot(place, "", length) for place, length in shards))
        for _, spots in self._emptied:
            discard(spots, Foreseen(), self._outcomes)
        return "", None

    def _fail(self, holding: Holding, error: MojetteError | OSError) -> None:
        if holding.kept and isinstance(error, RestoreError):
            self._outcomes.notes += (beyond_reach(entry.path) for entry in holding.files)
        else:
            holding.fail(self._outcomes, error)
