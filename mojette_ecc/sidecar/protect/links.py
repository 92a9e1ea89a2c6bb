"""Which further names of files a run of protect records."""

from mojette_ecc.backends.base import failure
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.links import Links
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.store.writing import RotError
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.printing import some_of


def settle_links(survey: DataSurvey, prune: bool, outcomes: Outcomes) -> dict[str, str]:
    """Returns the catalog's next links. A name that is now a sound file of its own is new."""
    links = Links(survey)
    recorded = links.standing | links.listed_twice
    survey.let_go(links.listed_twice)
    missing = []
    for name, entry in links.missing.items():
        own = entry._replace(path=name)
        if prune and survey.error_of(own) is None and survey.bare_mount(own) is None:
            outcomes.count(Status.PRUNED)
        else:
            outcomes.count(Status.MISSING)
            recorded[name] = entry.path
            missing.append(name)
    if missing:
        outcomes.notes.append(f"hard links that are missing, until --prune: {some_of(missing)}")
    for name, entry in links.parted.items():
        own, label = entry._replace(path=name), survey.data.label_of(name)
        seen = survey.seen(own)
        assert seen is not None
        try:
            with Reader() as reader:
                is_sound = survey.has_its_content(reader, own, seen)
        except OSError as error:
            outcomes.fail(name, failure("read", label, error))
        else:
            if is_sound or not survey.verdict_if_different(own, seen).is_damage:
                owner = links.owner_of(name)
                if owner is None or owner.path == name:
                    survey.new[name] = seen
                else:
                    recorded[name] = owner.path
                continue
            outcomes.fail(name, RotError(label))
        recorded[name] = entry.path
    # A link must lead to a listed file, and not to one that has just become a link itself.
    led = {name: links.listed_twice.get(path, path) for name, path in sorted(recorded.items())}
    return {name: path for name, path in led.items() if path not in led}
