"""Short stories, each with all that its commands say, remove, write and read.

The histories show that nothing is lost. These show that nothing else changes unnoticed: a message,
a file left behind, a needless read. In the .txt files, `#` starts a story, `>` sets the scene, and
the outcome of each `$` stands below it. MOJETTE_REWRITE=1 writes those anew. Then read the diff.
"""

import os
import sys
from pathlib import Path

import pytest

from tests.transcripts.scribe import Scribe

HERE = Path(__file__).parent
SEPARATOR = "\n\n"


def stories():
    for path in sorted(HERE.glob("*.txt")):
        for story in path.read_text(encoding="utf-8").strip().split(SEPARATOR):
            title = story.partition("\n")[0].removeprefix("# ")
            yield pytest.param(path, story, id=f"{path.stem}: {title}")


@pytest.fixture
def scribe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = os.umask(0o022)
    yield Scribe(monkeypatch)
    os.umask(usual)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems make other calls")
@pytest.mark.parametrize(("path", "story"), list(stories()))
def test_a_story_goes_as_it_is_written(scribe, path, story):
    title, *lines = story.splitlines()
    told = [title]
    for line in (line for line in lines if not line.startswith(" ")):
        told.append(line)
        for step in line[1:].split(";"):
            told += (f"    {each}" for each in scribe.play(step, noted=line.startswith("$")))
    if os.environ.get("MOJETTE_REWRITE"):
        old = path.read_text(encoding="utf-8")
        path.write_text(old.replace(story, "\n".join(told)), encoding="utf-8")
    assert told == story.splitlines()
