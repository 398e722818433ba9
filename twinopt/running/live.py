"""Keeping report.html up to date while a study runs. The page is made from the progress alone, in milliseconds."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from twinopt.engine.errors import TwinoptError
from twinopt.results.saving import names_workbook
from twinopt.running.progress import Callback, Progress
from twinopt.studies.study import Study

# A study that is over sooner than this never has a live page.
FIRST_SECONDS, REFRESH_SECONDS = 5.0, 30.0
LONGEST_TRAIL = 2000


class LiveReport:
    """A progress callback that writes the page when it is due, and passes the progress on."""

    def __init__(self, folder: Path, study: Study, callback: Callback | None) -> None:
        self._folder, self._study, self._callback = folder, study, callback
        self._due = FIRST_SECONDS
        self._trail: list[tuple[int, float]] = []
        self._latest: Progress | None = None
        self._written: tuple[int, int] | None = None

    def __call__(self, progress: Progress) -> object:
        self._latest, trail = progress, self._trail
        if progress.objective is not None and (not trail or progress.runs > trail[-1][0]):
            trail.append((progress.runs, progress.objective))
            trail[:] = trail[::2] if len(trail) > LONGEST_TRAIL else trail
        if progress.seconds >= self._due:
            # The first page may have come before any run, so the second does not wait as long.
            self._due = progress.seconds + min(REFRESH_SECONDS, 2 * progress.seconds)
            self._write(running=True)
        return self._callback and self._callback(progress)

    def withdraw(self) -> None:
        """If no full report has come, bring back the earlier report, or else say that it has stopped."""
        from twinopt.report.html import write_report

        if self._written and self._written == self._stamp():
            try:
                write_report(self._folder)
            except TwinoptError:
                self._write(running=False)

    def _stamp(self) -> tuple[int, int] | None:
        """It changes when the full report takes the page's place."""
        with suppress(OSError):
            status = (self._folder / "report.html").stat()
            return status.st_mtime_ns, status.st_size
        return None

    def _write(self, running: bool) -> None:
        from twinopt.report import html
        from twinopt.report.summary.live import LiveSummary

        assert self._latest
        study, progress = self._study, self._latest
        summary = LiveSummary(vars(progress), study.title, study.label, study.box, running)
        # The page is a convenience, and must not be what stops a study.
        with suppress(TwinoptError, OSError):
            self._folder.mkdir(exist_ok=True)
            html.write_live(self._folder, summary, self._trail)
            self._written = self._stamp()


@contextmanager
def reported_live(folder: Path | None, study: Study, callback: Callback | None) -> Iterator[Callback | None]:
    """The callback to give a monitor. The caller should write the full report before this ends."""
    if folder is None or not folder.parent.is_dir() or names_workbook(folder):
        yield callback
        return
    report = LiveReport(folder, study, callback)
    try:
        yield report
    finally:
        report.withdraw()
