"""The shortest histories that break a rule when one of its guards is missing.

Each was found among the thousands of `make soak`, and is too rare for the few that CI invents.
"""

import pytest

from tests.operations.histories.upheavals import live_through

# fmt: off
HISTORIES = {
    "a pack of an earlier code that no manifest lists": ("tree buckets", (1, 3, 4), [
        ("encode", "pack rehearse"), ("encode", "force prune"), ("snapshot", 1),
        ("recode", 3, 2, "pack again", ("forgetful", 3, 1)), ("roll_back", 1), ("encode", "prune"),
        ("snapshot", 1), ("touch", 1), ("encode", "prune"), ("destroy", 0), ("roll_back", 1),
        ("repair", "rehearse"),
    ]),
    "a pack whose manifest went with a stale disk": ("packed buckets", (3, 1, 4), [
        ("change_places", 2), ("encode", "force", ("full", 3, 3000)), ("empty", 0), ("truncate", 2),
        ("encode", "prune rehearse"), ("roll_back", 0), ("empty", 1), ("encode", "check prune"),
        ("roll_back", 1), ("repair", "rehearse"),
    ]),
    "a dry run among emptied places": ("packed", (1, 2, 3), [
        ("change_places", 4), ("encode", "force prune"),
        ("encode", "force prune", ("fickle", 1, 99)), ("rot", 0), ("roll_back", 3), ("empty", 0),
        ("empty", 2), ("empty", 1), ("encode", "check rehearse"),
    ]),
    "a stale disk that returns after a change of code": ("tree", (3, 1, 4), [
        ("encode",), ("snapshot", 0), ("snapshot", 2), ("snapshot", 3), ("edit", 4),
        ("encode", "force"), ("roll_back", 0), ("roll_back", 2), ("roll_back", 3), ("empty", 1),
        ("rot", 4), ("encode", ""), ("roll_back", 1), ("encode", "rehearse"), ("roll_back", 2),
        ("recode", 3, 2, "rehearse again"), ("roll_back", 3), ("repair", "rehearse"),
        ("encode", ""),
    ]),
    "a dry run after a prune that a place refused": ("packed", (3, 1, 4), [
        ("encode", "pack"), ("edit", 2), ("encode", "check prune", ("fickle", 0, 2)), ("empty", 1),
        ("delete", 2), ("encode", "rehearse"),
    ]),
    "a dry run after half a move into packs": ("tree", (2, 1, 3), [
        ("encode",), ("read_during_encode", "verify", 23, "force rehearse"), ("snapshot", 1),
        ("snapshot", 2), ("encode", "pack rehearse"), ("roll_back", 1), ("roll_back", 2),
        ("rename", 3), ("encode", "rehearse"),
    ]),
    "a dry run of recode over a stale manifest": ("packed buckets", (4, 2, 3), [
        ("encode",), ("snapshot", 2), ("truncate", 2), ("encode", "prune"), ("destroy", 1),
        ("roll_back", 2), ("encode", "force rehearse"),
        ("recode", 2, 1, "rehearse again", ("kill", 158)),
    ]),
    "a dry run over packs of two codes": ("tree", (4, 2, 3), [
        ("encode",), ("recode", 3, 1, "pack rehearse again", ("full", 3, 0)), ("snapshot", 1),
        ("recode", 4, 1, "pack"), ("roll_back", 1), ("snapshot", 1), ("snapshot", 0), ("edit", 0),
        ("encode", "rehearse"), ("roll_back", 1), ("roll_back", 0), ("repair", "rehearse"),
        ("encode", "prune rehearse"),
    ]),
    "a dry run of forget after a repair": ("packed", (1, 3, 4), [
        ("encode",), ("snapshot", 0), ("edit", 1), ("encode", "pack rehearse"), ("roll_back", 0),
        ("empty", 2), ("empty", 1), ("empty", 3), ("grow", 2), ("encode", ""), ("empty", 0),
        ("empty", 2), ("rename", 1), ("roll_back", 0), ("roll_back", 1), ("roll_back", 2),
        ("empty", 3), ("encode", "rehearse"), ("repair", ""), ("forget", "rehearse"),
    ]),
    "a stopped run whose manifest is on an absent disk": ("tree buckets", (3, 1, 4), [
        ("encode",), ("snapshot", 2), ("truncate", 2), ("encode", "check rehearse"),
        ("roll_back", 2), ("edit", 1), ("edit", 3), ("edit", 4), ("rename", 4),
        ("encode", "check prune", ("kill", 60)), ("empty", 1), ("empty", 2), ("empty", 3),
        ("encode", "prune rehearse"), ("roll_back", 1), ("roll_back", 2), ("roll_back", 3),
        ("empty", 0), ("grow", 1), ("encode", "prune rehearse"),
    ]),
    "two loose sets of one file": ("loose", (1, 3, 4), [
        ("encode",), ("empty", 2), ("rot", 2), ("encode", "force"), ("roll_back", 2), ("empty", 3),
        ("empty", 0), ("empty", 1), ("encode", "force rehearse"), ("roll_back", 3),
        ("roll_back", 0), ("roll_back", 1), ("encode", "check rehearse"),
    ]),
    "a dry run of a prune that repacks": ("tree exfat", (1, 1, 2), [
        ("encode", "pack rehearse"), ("grow", 1), ("encode", "prune rehearse"),
    ]),
    "a dry run of forget after a killed prune": ("packed buckets", (1, 1, 2), [
        ("encode",), ("rename", 0), ("encode", "", ("full", 3, 3000)), ("edit", 1),
        ("encode", "check prune", ("kill", 10)), ("destroy", 0), ("forget", "rehearse"),
    ]),
    "a lost pack beside a prune": ("tree", (1, 3, 4), [
        ("encode",), ("repair", ""), ("forget", "rehearse"), ("change_code", 1), ("rot", 0),
        ("encode", "force"), ("encode", "pack"), ("ruin_shard", 2, 8), ("ruin_shard", 0, 5),
        ("edit", 2), ("encode", "prune"),
    ]),
    "a weaker set left by a killed recode": ("tree", (1, 3, 4), [
        ("encode",), ("recode", 3, 2, "again", ("kill", 71)), ("rot", 3), ("edit", 4),
        ("truncate", 1), ("encode", "force"), ("rot", 3), ("rot", 2), ("backdate", 1),
        ("roll_back", 0), ("roll_back", 1), ("empty", 1), ("delete", 4), ("encode", "force prune"),
        ("roll_back", 1), ("empty", 2), ("empty", 0), ("roll_back", 0), ("change_places", 4),
        ("encode", "force"),
    ]),
    "a dry run after a place forgot a write": ("tree", (4, 2, 3), [
        ("encode",), ("edit", 3), ("encode", "force prune", ("forgetful", 3, 2)), ("rot", 3),
        ("encode", "prune rehearse"),
    ]),
    "a killed run's set that the next run adopts": ("tree buckets", (2, 1, 3), [
        ("encode",), ("snapshot", 2), ("grow", 1), ("edit", 0), ("touch", 3), ("encode", "check"),
        ("truncate", 0), ("destroy", 1), ("roll_back", 2), ("snapshot", 2),
        ("recode", 3, 2, "rehearse again", ("forgetful", 1, 1)), ("roll_back", 2),
        ("encode", "rehearse"), ("change_code", 1), ("rot", 3), ("encode", "force", ("kill", 51)),
        ("encode", ""),
    ]),
    "a dry run over a stale disk's outgrown set": ("tree buckets", (3, 1, 4), [
        ("encode", "force", ("forgetful", 1, 1)), ("snapshot", 1),
        ("recode", 2, 1, "rehearse", ("full", 1, 3000)), ("roll_back", 1), ("encode", "rehearse"),
    ]),
    "forget while a place is full and the clock is behind": ("tree buckets", (4, 2, 3), [
        ("encode",), ("turn_clock_back", 4000), ("delete", 1), ("empty", 1), ("rot", 0),
        ("encode", "pack"), ("roll_back", 1), ("empty", 0), ("empty", 2), ("rename", 0),
        ("encode", ""), ("roll_back", 0), ("forget", "rehearse", ("full", 1, 300)),
        ("roll_back", 0),
    ]),
    "a recode into packs, and then a fresh start": ("tree exfat", (2, 1, 3), [
        ("encode",), ("recode", 3, 0, "pack rehearse"), ("delete", 3), ("rot", 1), ("empty", 2),
        ("destroy", 0), ("start_over",),
    ]),
    "a set whose description is lost": ("loose buckets", (2, 2, 2), [
        ("change_code", 0), ("encode", "force", ("full", 0, 3000)), ("rot", 0), ("encode", "force"),
        ("truncate", 0), ("encode", "force"), ("encode", "force check rehearse"),
        ("ruin_shard", 3, 6), ("ruin_shard", 0, 2), ("recode", 4, 2, "pack"),
    ]),
    "a dry run of recode over a stale set": ("tree buckets", (1, 2, 3), [
        ("encode",), ("snapshot", 2), ("touch", 2), ("encode", ""), ("roll_back", 2),
        ("recode", 3, 1, "rehearse"),
    ]),
    "a recode with no spare after a killed run": ("packed buckets", (1, 1, 2), [
        ("encode",), ("rot", 1), ("encode", "force", ("kill", 97)), ("drop_shard", 0, 7),
        ("ruin_shard", 3, 1), ("recode", 4, 0, "pack rehearse again"),
        ("encode", "force prune rehearse"),
    ]),
    "the only copy is on a disk that missed a prune": ("tree", (1, 3, 4), [
        ("encode",), ("edit", 0), ("encode", "prune", ("forgetful", 1, 2)), ("snapshot", 3),
        ("encode", "prune"), ("destroy", 0), ("destroy", 1), ("destroy", 2), ("roll_back", 3),
        ("repair", "rehearse"),
    ]),
    "a lingering pack whose heir is not whole": ("packed", (2, 2, 4), [
        ("encode",), ("empty", 1), ("recode", 2, 0, "pack", ("forgetful", 3, 1)), ("rename", 0),
        ("edit", 3), ("encode", "check prune", ("fickle", 0, 99)),
        ("encode", "check prune", ("forgetful", 2, 99)),
    ]),
    "a dry run after two stopped prunes": ("tree", (3, 1, 4), [
        ("encode",), ("truncate", 1), ("encode", "prune", ("kill", 55)), ("edit", 1),
        ("encode", "force prune", ("fickle", 2, 2)), ("truncate", 1), ("encode", "rehearse"),
    ]),
    "stale disks that undo a prune": ("packed", (4, 2, 3), [
        ("encode",), ("delete", 1), ("encode", "force", ("fickle", 3, 2)), ("snapshot", 1),
        ("snapshot", 0), ("truncate", 3), ("encode", "prune"), ("roll_back", 1), ("roll_back", 0),
        ("verify",),
    ]),
    "a forced version that only stale disks hold": ("packed", (3, 1, 4), [
        ("encode",), ("empty", 1), ("empty", 3), ("rot", 0), ("encode", "force"), ("roll_back", 1),
        ("roll_back", 3), ("empty", 2), ("empty", 0), ("encode", "rehearse"), ("roll_back", 2),
        ("roll_back", 0), ("repair", ""),
    ]),
    "a first run that was killed, and is all that is left": ("packed buckets", (2, 2, 4), [
        ("edit", 4), ("change_code", 1), ("encode", "force", ("kill", 109)), ("snapshot", 0),
        ("grow", 4), ("destroy", 0), ("destroy", 1), ("roll_back", 0), ("roll_back", 1),
        ("change_places", 2), ("delete", 0), ("encode", "force prune"),
    ]),
    "a dry run of recode over an abandoned pack": ("tree exfat", (1, 1, 2), [
        ("encode", "pack rehearse", ("kill", 75)), ("snapshot", 0),
        ("encode", "force prune rehearse"), ("roll_back", 0),
        ("recode", 2, 1, "rehearse again", ("full", 2, 0)),
    ]),
    "a doubtful packed version that cannot be copied out": ("packed buckets", (1, 3, 4), [
        ("recode", 3, 0, "pack rehearse", ("forgetful", 2, 99)),
        ("encode", "force", ("forgetful", 2, 2)), ("snapshot", 1), ("encode", "check prune"),
        ("roll_back", 1), ("empty", 0), ("empty", 2), ("rot", 1), ("truncate", 3),
        ("encode", "pack"), ("roll_back", 0), ("repair", ""),
    ]),
    "two manifests of one generation": ("packed", (3, 1, 4), [
        ("encode",), ("empty", 0), ("empty", 1), ("grow", 2), ("encode", "prune"), ("roll_back", 0),
        ("roll_back", 1), ("empty", 2), ("empty", 3), ("rot", 1), ("encode", "rehearse"),
        ("roll_back", 2), ("roll_back", 3), ("repair", "", ("kill", 3)),
    ]),
    "a recode that fails beside a stale disk's pack": ("packed", (2, 1, 3), [
        ("encode",), ("empty", 2), ("empty", 0), ("encode", "check prune"), ("roll_back", 2),
        ("roll_back", 0), ("encode",), ("repair",), ("edit", 1),
        ("encode", "prune", ("fickle", 1, 2)), ("repair",), ("roll_back", 0),
        ("recode", 3, 2, "pack", ("forgetful", 1, 99)),
    ]),
    "a dry run of forget beside a stale disk's pack": ("tree", (1, 3, 4), [
        ("encode",), ("snapshot", 1), ("recode", 3, 2, "pack rehearse again", ("kill", 36)),
        ("roll_back", 1), ("rot", 1), ("rename", 1), ("encode", "prune"), ("roll_back", 1),
        ("forget", "rehearse"),
    ]),
}
# fmt: on


@pytest.mark.parametrize("name", HISTORIES)
def test_no_rule_breaks(name):
    live_through(*HISTORIES[name])
