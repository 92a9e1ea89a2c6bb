"""Verify and repair the further names of files, once the files themselves have been seen to."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from mojette_ecc.reports.sets import Report
from mojette_ecc.reports.status import Status
from mojette_ecc.reports.summary import Outcomes
from mojette_ecc.sidecar.format.catalog import ProtectedFile
from mojette_ecc.sidecar.info import Goal, Request
from mojette_ecc.sidecar.links import Links
from mojette_ecc.sidecar.recovery.checking import Subject
from mojette_ecc.sidecar.repair.files import FileRepairer
from mojette_ecc.sidecar.repair.scrubbing import share_of
from mojette_ecc.sidecar.repair.twins import holds
from mojette_ecc.sidecar.survey import DataSurvey
from mojette_ecc.support.printing import printable


class LinkRepairer:
    """A missing name is linked again. One that has become a copy is repaired from its file."""

    def __init__(self, survey: DataSurvey, files: FileRepairer, request: Request) -> None:
        self._survey, self._files, self._request = survey, files, request
        self._data = survey.data
        self._written: dict[str, tuple[str, ...]] = {}
        """Where each listed file was repaired to, if that is another folder."""

    def run(self, links: Links, is_wanted: Callable[[ProtectedFile], bool], out: Outcomes) -> None:
        statuses = {report.info.name: report.status for report in out.reports}
        if self._request.output is not None:
            self._written = {each.info.name: each.written for each in out.reports}
        left_behind = dict(self._left_behind(links, statuses))
        for name, entry in (*links.broken(), *left_behind.items()):
            own, status = self._survey.catalog.as_link(entry, name), statuses.get(entry.path)
            if not (is_wanted(own) or name in left_behind) or self._survey.error_of(own):
                continue
            # The changed file that was kept beside the listed one may be this very file.
            anew = status == Status.REPAIRED or links.is_contested(name)
            with out.guard(name):
                if (report := self._check(own, entry, status, anew=anew)) is None:
                    out.count(Status.INTACT)
                elif name in left_behind and report.status == Status.REPAIRED:
                    note = printable(f"now a copy of {entry.path}, and no longer a hard link")
                    out.add(replace(report, notes=(*report.notes, note)))
                else:
                    out.add(report)

    def _left_behind(
        self, links: Links, statuses: dict[str, str]
    ) -> list[tuple[str, ProtectedFile]]:
        """A file that was written anew has left its other names with the damaged bytes."""
        parted = {
            name: path
            for name, path in links.standing.items()
            if statuses.get(path) == Status.REPAIRED and self._request.writes
            if not os.path.samefile(self._data.at(name), self._data.at(path))
        }
        paths = set(parted.values())
        listed = {
            entry.path: entry for entry in self._survey.catalog.entries() if entry.path in paths
        }
        for name, path in parted.items():
            self._survey.note(listed[path]._replace(path=name), self._survey.seen(listed[path]))
        return [(name, listed[path]) for name, path in parted.items()]

    def _check(
        self, own: ProtectedFile, entry: ProtectedFile, status: str | None, *, anew: bool
    ) -> Report | None:
        """`status` is that of the listed file. Returns None if all is well."""
        seen, part = self._survey.seen(own), self._request.part
        path = self._data.at(own.path)
        source, *_ = self._written.get(entry.path) or (self._data.at(entry.path),)
        subject = Subject(own, None, 0) if seen is None else Subject(own, path, seen.size)
        if seen is not None:
            is_due = part is None or 0 in share_of(own, part) or seen.size != own.size
            if not is_due or holds(path, own):
                return None
            if not (self._request.force or self._survey.verdict_if_different(own, seen).is_damage):
                return self._files.report(subject, Status.CHANGED)
        elif os.path.isfile(source) and (linked := self._link(subject, source)) is not None:
            return linked
        if holds(source, entry):
            return self._files.copy(subject, source, anew=anew)
        is_on_its_way = status in (Status.REPAIRABLE, Status.REPAIRED)
        return self._files.report(subject, Status.REPAIRABLE if is_on_its_way else Status.LOST)

    def _link(self, subject: Subject, source: str) -> Report | None:
        """None if it has to be a copy."""
        from mojette_ecc.sidecar.repair.applying import make_folders

        name, report = subject.entry.path, self._files.report(subject, Status.REPAIRABLE)
        if self._request.goal is Goal.VERIFY:
            return report
        if self._request.output is not None or self._survey.bare_mount(subject.entry):
            return None
        report = replace(report, written=(self._data.label_of(name),))
        if not self._request.writes:
            return report
        make_folders(self._data, name, self._survey.catalog.folders)
        with suppress(OSError):
            os.link(source, self._data.at(name))
            return replace(report, status=Status.REPAIRED)
        return None
