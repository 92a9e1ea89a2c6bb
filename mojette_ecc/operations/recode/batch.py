"""The tasks of a tree's recode. They are safe to run twice, and none changes what is on record."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mojette_ecc.errors import MojetteError, RestoreError
from mojette_ecc.operations.options import Work
from mojette_ecc.operations.recode.accounts import Accounts
from mojette_ecc.operations.recode.convert import Bearing, Conversion, Recoding
from mojette_ecc.operations.recode.gather import Gathering
from mojette_ecc.reports.sets import SetInfo
from mojette_ecc.repository.base import Entry, Holding
from mojette_ecc.repository.listing import Site
from mojette_ecc.repository.tree.manifest import Pack
from mojette_ecc.repository.tree.packs import Packing
from mojette_ecc.repository.versions import beyond_reach, fingerprint


@dataclass
class Rewritten:
    """What a batch has written, for the next manifest."""

    accounts: Accounts = field(default_factory=Accounts)
    entries: list[Entry] = field(default_factory=list)
    packs: dict[str, Pack] = field(default_factory=dict)
    broken_packs: list[str] = field(default_factory=list)
    """Those that cannot be restored as a whole. Some of their files may be."""

    def take(self, holding: Holding, new: SetInfo) -> None:
        size, stored = new.size or 0, new.stored_bytes or 0
        if holding.packed:
            self.packs[holding.site.stem] = Pack(new.set_id, size, stored)
            return
        old = holding.files[0]
        entry = old._replace(size=size, set_id=new.set_id, stored=stored, replaces=old.set_id)
        self.entries.append(entry._replace(digest=fingerprint(new)))


@dataclass(frozen=True)
class Joining:
    """A holding whose files go into a pack, so that a batch is as large as a pack."""

    holding: Holding
    sets = 0

    @property
    def site(self) -> Site:
        return self.holding.site

    @property
    def size(self) -> int:
        return self.holding.size


def convert_batch(how: Recoding, batch: Sequence[Holding], work: Work) -> Rewritten:
    done = Rewritten()
    outcomes = done.accounts.outcomes
    for holding in batch:
        conversion = Conversion(holding, Bearing.ON_RECORD, how, done.accounts, Work(work.threads))
        try:
            outcomes.count(conversion.run(), sum(not entry.removed for entry in holding.files))
        except RestoreError as error:
            if holding.packed:
                done.broken_packs.append(holding.site.stem)
            elif holding.kept:
                outcomes.notes.append(beyond_reach(holding.files[0].path))
            else:
                holding.fail(outcomes, error)
        except (MojetteError, OSError) as error:
            holding.fail(outcomes, error)
        if conversion.to_record is not None:
            done.take(holding, conversion.to_record)
    return done


def gather_batch(packing: Packing, batch: Sequence[Joining], work: Work) -> Rewritten:
    done = Rewritten()
    gathering = Gathering(packing, done.accounts, work)
    for each in batch:
        gathering.take(each.holding)
    done.entries, done.packs = gathering.store()
    return done
