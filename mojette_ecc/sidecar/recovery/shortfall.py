"""Say why a group's recovery data did not bring a file back."""

from collections.abc import Sequence

from mojette_ecc.kernel.interface import SECTOR
from mojette_ecc.sidecar.recovery.checking import Subject
from mojette_ecc.sidecar.store.parity import Parity


def why_lost(parity: Parity, subjects: Sequence[Subject]) -> str:
    """Set what the group's files lack beside its line sums that are sound."""
    if parity.path is None:
        return "its recovery data is missing from the side-car"
    layout = parity.group.layout
    lacks = [lack for lack in map(_bytes_lacking, subjects) if lack]
    ruined = max(0, layout.size - parity.size) + SECTOR * len(parity.flawed)
    sums = layout.bands * layout.sheet.directions * layout.run
    sound = sums * max(0, layout.size - ruined) // layout.size

    need = f"{sum(lacks):,} bytes must be restored"
    if len(lacks) > 1:
        need += f", in {len(lacks):,} missing, damaged or edited files that share recovery data"
    have = f"the recovery data has {sound:,}"
    if ruined:
        have = f"the recovery data is damaged, and has about {sound:,} left of {sums:,}"
    if sum(lacks) > sound:
        return f"{need}; {have}: {sum(lacks) - sound:,} too few"
    return f"{need}; {have}: too few to spare for damage that lies as this does"


def _bytes_lacking(subject: Subject) -> int:
    if subject.bad is None:
        return subject.entry.size if subject.path is None else 0
    return min(subject.entry.size, SECTOR * (len(subject.bad) - subject.bad.count(0)))
