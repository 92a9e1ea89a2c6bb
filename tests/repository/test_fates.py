"""When an old version is deleted, by tables. The sets are stand-ins."""

from types import SimpleNamespace

import pytest

from mojette_ecc.repository import fates
from mojette_ecc.repository.base import Entry, Role
from mojette_ecc.repository.fates import Fate, Lineage
from mojette_ecc.shards.select import Standing, State, Succession

DELETE, KEEP, LEAVE = Fate.DELETE, Fate.KEEP, Fate.LEAVE
OLD, NEW = b"\x01", b"\x02"
THEN, LATER = 10**18 + 1, 2 * 10**18 + 7
SITE = SimpleNamespace(places=[SimpleNamespace(key=key) for key in "ABC"], roots=list("abc"))
ENTRY = Entry((), "f", "file", set_id=NEW.hex())
SPARED = Lineage(spared=frozenset({OLD.hex()}))
STALE_C = Lineage(outgrown=frozenset({OLD.hex()}), stale_roots=frozenset("c"))
BOTH = Lineage(outgrown=STALE_C.outgrown, spared=SPARED.spared, stale_roots=STALE_C.stale_roots)


@pytest.fixture(autouse=True)
def stand_ins(monkeypatch):
    monkeypatch.setattr(fates, "standing_of", lambda each: each.standing)


def a_set(states="usual", places="C", shards=(5,), *, set_id=OLD, mtime=THEN, **about):
    """Of a code that needs two shards of six."""
    digest, size = about.get("digest", set_id.hex()), about.get("size", 10)
    extra = about["succession"].pack() if "succession" in about else b""
    return SimpleNamespace(
        set_id=set_id,
        standing=Standing({State[each.upper()] for each in states.split()}, frozenset(places)),
        shards=set(shards),
        enough=len(shards) >= 2,
        whole=len(shards) == 6,
        size=size,
        layout=SimpleNamespace(code=SimpleNamespace(shards=6)),
        description=SimpleNamespace(name=about.get("name", "f"), mtime_ns=mtime, extra=extra),
        info=lambda: SimpleNamespace(size=size, mtime_ns=mtime, digest=digest),
        supersedes=about.get("supersedes", {OLD}),
    )


@pytest.mark.parametrize("is_ancestor", [False, True])
@pytest.mark.parametrize("complete", [False, True])
def test_a_manifest_that_offers_more_goes_only_for_a_complete_descendant(is_ancestor, complete):
    facts = {"is_ancestor": is_ancestor, "current_is_complete": complete}
    assert fates.is_superseded(offers_more=False, **facts)
    assert fates.is_superseded(offers_more=True, **facts) == (
        (is_ancestor, complete) == (True, True)
    )


def holding(role, entry=ENTRY):
    return SimpleNamespace(role=role, files=[entry], site=SITE)


def test_a_rival_manifest_goes_only_if_superseded_and_another_pack_is_left():
    superseded = Lineage(superseded=frozenset({OLD.hex()}))
    assert fates.of_rival(a_set(), None, holding(Role.MANIFEST), superseded) is DELETE
    assert fates.of_rival(a_set(), None, holding(Role.MANIFEST), Lineage()) is KEEP
    assert fates.of_rival(a_set(), a_set(set_id=NEW), holding(Role.PACK), superseded) is LEAVE


@pytest.mark.parametrize(
    ("other", "replaced", "lineage", "fate"),
    [
        (a_set(), True, Lineage(), DELETE),
        (a_set(), True, SPARED, DELETE),
        (a_set(name="g"), True, Lineage(), LEAVE),
        (a_set("usual kept"), True, Lineage(), KEEP),
        (a_set(), False, Lineage(), KEEP),
        (a_set("pending"), False, Lineage(), DELETE),
        (a_set("pending"), False, SPARED, KEEP),
        (a_set("pending usual"), False, Lineage(), KEEP),
        (a_set("retired usual"), False, Lineage(), DELETE),
        (a_set(), False, STALE_C, DELETE),
        (a_set(), False, BOTH, KEEP),
        (a_set(shards=(2, 5)), False, STALE_C, KEEP),
        (a_set(places="B"), False, STALE_C, KEEP),
        (a_set(set_id=b"\x03"), False, STALE_C, KEEP),
    ],
)
def test_another_version_of_a_trees_file(other, replaced, lineage, fate):
    entry = ENTRY._replace(replaces=OLD.hex() if replaced else "")
    assert fates.of_rival(other, None, holding(Role.FILE, entry), lineage) is fate


@pytest.mark.parametrize(
    ("other", "lineage", "fate", "if_a_stopped_run_wrote_it"),
    [
        (a_set(), Lineage(), LEAVE, KEEP),
        (a_set("kept"), STALE_C, LEAVE, LEAVE),
        (a_set(), BOTH, KEEP, KEEP),
        (a_set(), STALE_C, DELETE, DELETE),
    ],
)
def test_a_set_that_the_manifest_does_not_list(other, lineage, fate, if_a_stopped_run_wrote_it):
    assert fates.of_unlisted(other, SITE, lineage) is fate
    assert fates.of_unlisted(other, SITE, lineage, by_stopped_run=True) is if_a_stopped_run_wrote_it


@pytest.mark.parametrize(
    ("lineage", "dropped", "abandoned", "fate"),
    [
        (Lineage(), False, False, LEAVE),
        (Lineage(), True, False, DELETE),
        (Lineage(), False, True, DELETE),
        (STALE_C, False, False, DELETE),
        (BOTH, True, True, LEAVE),
    ],
)
def test_a_pack_that_the_manifest_does_not_list(lineage, dropped, abandoned, fate):
    assert (
        fates.of_unlisted_pack(a_set(), SITE, lineage, dropped=dropped, abandoned=abandoned) is fate
    )


@pytest.mark.parametrize(
    ("old", "new", "fate"),
    [
        (a_set(), {"mtime": LATER}, DELETE),
        (a_set("kept usual"), {"mtime": LATER}, KEEP),
        (a_set(), {}, KEEP),
        (a_set(), {"digest": OLD.hex()}, DELETE),
        (a_set(), {"mtime": LATER, "size": 0}, KEEP),
        (a_set(), {"mtime": None, "size": 4}, KEEP),
        (a_set(), {"mtime": None, "size": 5}, DELETE),
        (a_set("pending"), {}, DELETE),
        (a_set("pending", shards=(2, 5)), {}, KEEP),
    ],
)
def test_a_loose_set_that_force_replaces(old, new, fate):
    assert fates.of_replaced_loose_set(old, a_set(set_id=NEW, **new).info()) is fate


def test_a_loose_set_that_was_read_and_found_the_same_goes_whatever_its_digest():
    assert fates.of_replaced_loose_set(a_set(), a_set(set_id=NEW).info(), same_bytes=True) is DELETE


def current(states="usual", places="AB", shards=(0, 1, 3, 4), **about):
    return a_set(states, places, shards, set_id=NEW, mtime=LATER, **about)


@pytest.mark.parametrize(
    ("other", "ours", "fate"),
    [
        (a_set(), current(supersedes=set()), LEAVE),
        # A copy in places of its own, unless it is just what the current set is short of
        (a_set(places="D", shards=range(6)), current("pending"), LEAVE),
        (a_set(places="D", shards=range(6)), current(succession=Succession(1, OLD, 3)), KEEP),
        (a_set(places="AB", shards=range(6)), current(succession=Succession(1, OLD, 2)), DELETE),
        # It was being replaced
        (a_set(), current(succession=Succession(1, OLD, 3)), DELETE),
        (a_set(), current("pending"), DELETE),
        (a_set("pending"), current(), DELETE),
        (a_set("retired"), current(), DELETE),
        (a_set(mtime=LATER), current("pending"), KEEP),
        # Nothing accounts for it
        (a_set(), current(), KEEP),
        (a_set(places="A", shards=(0,)), current(), KEEP),
        (a_set(shards=(0, 1)), current(), KEEP),
        (a_set(shards=(0,)), current(), LEAVE),
    ],
)
def test_a_loose_set_that_readers_pass_over(other, ours, fate):
    assert fates.of_rival(other, ours, holding(Role.LOOSE), Lineage()) is fate


@pytest.mark.parametrize(
    ("other", "role", "fate"),
    [
        (a_set(), Role.FILE, DELETE),
        (a_set(), Role.PACK, DELETE),
        (a_set(set_id=b"\x03"), Role.LOOSE, KEEP),
        (a_set(set_id=b"\x04"), Role.LOOSE, LEAVE),
        (a_set(set_id=b"\x04"), Role.FILE, KEEP),
        (a_set(set_id=b"\x04"), Role.PACK, LEAVE),
    ],
)
def test_only_what_a_set_was_recoded_from_goes_for_it(monkeypatch, other, role, fate):
    def are_one_content(one, another):
        return {one.set_id, another.set_id} == {OLD, NEW}

    monkeypatch.setattr(fates, "are_one_content", are_one_content)
    held = holding(role)
    held.open = lambda: a_set(supersedes={b"\x03"})
    assert fates.of_set_beside_recoded(other, current(), held, Lineage()) is fate
    if role is Role.PACK:
        assert fates.of_rival(other, current(), held, Lineage()) is fate
