"""Play an operator against a model of what must be restorable.

MOJETTE_HISTORIES says how many histories. A failure prints its steps, which `play` takes.
"""

import os

import pytest
from hypothesis import HealthCheck, Phase, note, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from mojette_ecc.operations.encode import batch, sources, triage
from mojette_ecc.reports.status import Status
from mojette_ecc.repository.tree import generations
from mojette_ecc.repository.tree.tree import Tree
from tests.operations.histories.kinds import KINDS, LAYOUTS, hire

SOAK = "MOJETTE_HISTORIES" in os.environ
HISTORIES = int(os.environ.get("MOJETTE_HISTORIES", 60))
SHARES = len(KINDS) * (4 if HISTORIES >= 1000 else 1)


def step(verbs, *ranges):
    return st.tuples(st.sampled_from(verbs.split()), *map(st.sampled_from, ranges))


def some(*steps, most):
    """Unlike st.lists, this makes a step or two as likely as none."""
    counts = st.sampled_from(range(most + 1))
    return counts.flatmap(lambda count: st.tuples(*[st.one_of(steps)] * count))


FILES, PLACES = (0, 1, 0, 2), range(4)
CHANGES = some(
    step("edit rot delete edit rot rename grow backdate touch", FILES),
    step("edit rot edit delete wipe", (0, 1)),
    most=2,
)
MISHAPS = some(
    step("empty empty lose reorder", PLACES),
    step("snapshot empty roll_back", PLACES),
    step("roll_back", PLACES, range(3)),
    step("roll_back drop_shard spoil_shard", PLACES, range(12)),
    most=2,
)
FLAGS = {
    "loose": ["force"] * 5 + ["check", "check", "", "force check", "force exclude", "force pipe"],
    "tree": [
        *("", "", "", "", "prune", "prune", "force", "check", "exclude", "pack"),
        *("force prune", "check prune", "exclude prune", "force check", "pack prune"),
    ],
}


def kills(calls):
    return st.none() | st.sampled_from(range(calls))


class History(RuleBasedStateMachine):
    """Each command, and what befalls the disks before it, is followed by the checks."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.operator, self.steps = kind, None, []

    @initialize(layout=st.sampled_from([LAYOUTS[0], *LAYOUTS]), kill=st.sampled_from(range(200)))
    def start(self, layout, kill):
        self.layout, self.operator = layout, hire(self.kind, layout)
        self.play((), ("encode", "", kill if kill < 30 else None))

    @rule(mishaps=MISHAPS, changes=CHANGES, data=st.data())
    def encode(self, mishaps, changes, data):
        self.play(mishaps, *changes, ("encode", self.flags(data), None))

    @rule(mishaps=MISHAPS, changes=CHANGES, data=st.data())
    def encode_and_be_killed(self, mishaps, changes, data):
        calls = sum(self.layout[:2]) * (6 if "loose" in self.kind else 18)
        self.play(mishaps, *changes, ("encode", self.flags(data), data.draw(kills(calls))))

    @rule(places=st.sets(st.sampled_from(PLACES), min_size=1), changes=CHANGES, data=st.data())
    def encode_with_disks_away(self, places, changes, data):
        places = {place % self.layout[2] for place in sorted(places)[: self.layout[2] - 1]}
        away = data.draw(st.sampled_from(["empty", "snapshot"]))
        kill = data.draw(st.none() | kills(sum(self.layout[:2]) * 18))
        self.play([(away, p) for p in places], *changes, ("encode", self.flags(data), kill))
        self.play([("roll_back", p) for p in places])

    @rule(mishaps=MISHAPS, kill=kills(24), without=st.sampled_from([None] * 9 + [0, 1, 2]))
    def repair(self, mishaps, kill, without):
        self.play(mishaps, ("repair", kill, without))

    @rule(
        mishaps=MISHAPS,
        command=st.one_of(
            st.just(("verify",)),
            st.tuples(st.just("forget"), kills(30)),
            step("alias", ("encode", "repair", "verify"), PLACES, (False, True)),
            step("mix", ("repair", "verify", "encode"), PLACES, PLACES),
        ),
    )
    def look_after(self, mishaps, command):
        self.play(() if command[0] == "mix" else mishaps, command)

    def flags(self, data):
        return data.draw(st.sampled_from(FLAGS["loose" if "loose" in self.kind else "tree"]))

    def play(self, mishaps, *steps):
        for each in (*mishaps, *[("check",)] * bool(mishaps), *steps):
            self.steps.append(each)
            self.operator.do(*each)

    def teardown(self):
        if self.operator:
            self.operator.world.close()
            note(f"play({self.kind!r}, {self.layout}, {self.steps})")


def search(kind, number, histories, phases=(Phase.generate, Phase.shrink)):
    options = settings(
        max_examples=histories,
        stateful_step_count=8,
        deadline=None,
        database=None,
        phases=phases,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(lambda: History(kind)), settings=options)


@pytest.mark.parametrize("share", range(SHARES))
def test_no_history_breaks_a_rule(share):
    search(KINDS[share % len(KINDS)], share, len(range(share, HISTORIES, SHARES)))


def take_rot_for_an_edit(patch):
    """A file whose set is not whole is stored again, without a look at its digest."""
    patch.setattr(sources.SourceFiles, "has_content", lambda *_, **__: True)
    patch.setattr(batch, "repair_and_tidy", lambda *_: Status.LOST)


def trust_a_place_that_missed_a_run(patch):
    patch.setattr(Tree, "behind", [])
    patch.setattr(triage, "looks_whole", lambda site, code, *_: len(site.named) == code.shards)


def take_all_manifests_for_one_tree(patch):
    patch.setattr(generations, "is_one_tree", lambda *_: True)


@pytest.mark.skipif(not SOAK, reason="a search takes long: make soak runs it")
@pytest.mark.parametrize(
    ("take_out_fix", "symptom"),
    [
        (take_rot_for_an_edit, "rule 1: "),
        (trust_a_place_that_missed_a_run, "rule 2: "),
        (take_all_manifests_for_one_tree, "rule [23]: .*(other tree|passes over|can be lost)"),
    ],
)
def test_the_machine_notices_when_a_fix_is_taken_out(take_out_fix, symptom, monkeypatch):
    take_out_fix(monkeypatch)
    with pytest.raises(AssertionError, match=symptom):
        search("tree", 0, 500, [Phase.generate])
