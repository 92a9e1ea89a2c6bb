import random

import pytest

from mojette_ecc.support.portable import STRICTEST, NameRules, substitute, substitutes

FORBIDDEN = ["a:b", "q?", "CON", "nul.tar.gz", "Com1 .txt", "dot.", "space ", "a\\b", "new\nline"]


@pytest.mark.parametrize("name", [*FORBIDDEN, "caf\udce9"])
def test_a_name_is_replaced_only_where_the_disk_forbids_it(name):
    assert substitutes([name, "plain"], NameRules()) == {}
    [(old, new)] = substitutes([name, "plain"], STRICTEST).items()
    assert (old, STRICTEST.allows(new)) == (name, True)


@pytest.mark.parametrize("name", ["console", "com10", ".con", "a.b c", "été", "x" * 255])
def test_a_name_that_only_looks_awkward_stays(name):
    assert substitutes([name], STRICTEST) == {}


def test_a_substitute_keeps_the_extension_and_never_changes():
    assert [substitute(name) for name in ("q?.txt", "CON.txt", ".A")] == [
        "q_~812f4914.txt",
        "CON_~bf7ad225.txt",
        ".A~39219d44",
    ]


def test_the_first_of_two_names_that_the_disk_takes_for_one_keeps_its_name():
    names = ["A", "A", "a", "e\u0301", "\u00e9"]
    assert list(substitutes(names, NameRules(folds_case=True))) == ["a"]
    assert list(substitutes(names, NameRules(folds_unicode=True))) == ["\u00e9"]


def test_a_long_name_from_windows_is_cut_to_fit_on_linux():
    name = "写" * 200 + ".jpg"
    assert substitutes([name], STRICTEST) == {}
    new = substitutes([name], NameRules())[name]
    assert (len(new.encode()) <= 255, new.endswith(".jpg")) == (True, True)


def test_no_two_names_of_a_folder_ever_meet():
    rng = random.Random(0)
    pieces = ["a", "A", "?", "_", ".", " ", "con", "\u00e9", "E\u0301", "\udcff", "\u0131", "I"]
    for _ in range(200):
        names = {"".join(rng.choices(pieces, k=rng.randint(1, 3))) for _ in range(40)}
        names = sorted(names | {substitute(name).upper() for name in sorted(names)[::2]})
        found = substitutes(names, STRICTEST)
        final = [found.get(name, name) for name in names]
        assert all(map(STRICTEST.allows, final))
        assert len(set(map(STRICTEST.key, final))) == len(names)
