"""Which further names of files a run of protect records."""

from dataclasses import replace

from mojette_ecc.backends.base import failure
from mojette_ecc.changes.judge import Verdict
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.format.catalog import Catalog, ProtectedFile
from mojette_ecc.sidecar.links import Links
from mojette_ecc.sidecar.reading import Reader
from mojette_ecc.sidecar.store.writing import DoubtError, RotError
from mojette_ecc.sidecar.survey import DataSurvey, Seen
from mojette_ecc.support.printing import some_of


class LinkSettler:
    """A name that has parted from its file is judged as any listed file is.

    If it is sound or edited, it is new from now on. Otherwise it stays on record as a link, which
    lets repair copy its file over it.
    """

    def __init__(self, survey: DataSurvey, prune: bool) -> None:
        self.outcomes = Outcomes()
        self._survey, self._prune, self._links = survey, prune, Links(survey)
        self._recorded = self._links.standing | self._links.listed_twice
        self._times: dict[str, int] = {}
        self._missing: list[str] = []

    def settle(self, catalog: Catalog) -> Catalog:
        """The catalog, with its next links."""
        survey, links = self._survey, self._links
        survey.let_go(links.listed_twice)
        for name, entry in links.broken():
            own = survey.catalog.as_link(entry, name)
            if (seen := survey.seen(own)) is None:
                stays_on_record = self._holds_missing(own)
            else:
                stays_on_record = self._holds_parted(own, seen)
            if stays_on_record:
                self._recorded[name] = entry.path
        if self._missing:
            missing = some_of(self._missing)
            self.outcomes.notes.append(
                f"hard links that are missing or empty, until --prune: {missing}"
            )
        # A link must lead to a listed file, and not to one that has just become a link itself.
        led = {name: links.listed_twice.get(path, path) for name, path in self._recorded.items()}
        recorded = {name: path for name, path in sorted(led.items()) if path not in led}
        return replace(catalog, links=recorded, link_times=dict(sorted(self._times.items())))

    def _holds_missing(self, own: ProtectedFile) -> bool:
        survey = self._survey
        if self._prune and survey.error_of(own) is None and survey.bare_mount(own) is None:
            self.outcomes.count(Status.PRUNED)
            return False
        self._count_missing(own)
        return True

    def _holds_parted(self, own: ProtectedFile, seen: Seen) -> bool:
        survey, name, label = self._survey, own.path, self._survey.data.label_of(own.path)
        try:
            with Reader() as reader:
                is_sound = survey.has_its_content(reader, own, seen)
        except OSError as error:
            self.outcomes.fail(name, failure("read", label, error))
            self._times[name] = own.mtime_ns
            return True
        verdict = Verdict.UNCHANGED if is_sound else survey.verdict_if_different(own, seen)
        if verdict.frees_old_version or (verdict is Verdict.EMPTIED and self._prune):
            self._accept(name, seen)
            return False
        if verdict is Verdict.EMPTIED:
            self._count_missing(own)
        else:
            self.outcomes.fail(name, RotError(label) if verdict.is_damage else DoubtError(label))
            self._times[name] = seen.mtime_ns
        return True

    def _accept(self, name: str, seen: Seen) -> None:
        owner = self._links.owner_of(name)
        if owner is None or owner.path == name:
            self._survey.new[name] = seen
        else:
            self._recorded[name] = owner.path

    def _count_missing(self, own: ProtectedFile) -> None:
        self.outcomes.count(Status.MISSING)
        self._missing.append(own.path)
