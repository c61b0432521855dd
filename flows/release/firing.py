"""What a schedule does with a finished run: compare it, publish it, and drop the old runs."""

import logging
from pathlib import Path
from typing import NamedTuple

from flows.config.settings import Survey
from flows.merge.inputs import read_record
from flows.release.comparison import compare_runs
from flows.release.publishing import publish_run
from flows.store.files import is_locked, read_json, write_json
from flows.store.run_folder import RunFolder, discard

log = logging.getLogger(__name__)

_RECORD = "release.json"


class Release(NamedTuple):
    summary: list[str]
    problems: list[str]
    """The limits that the run passes."""


def dated_runs(out: Path) -> list[Path]:
    return sorted(plan.parent for plan in out.glob("????-??-??T??????/run.json"))


def is_released(run: Path, survey: Survey) -> bool:
    return read_json(run / _RECORD) == _record_of(run, survey)


def release(run: Path, survey: Survey) -> Release:
    """A run that passes a limit is not published, displaces no other, and is not the measure of the next."""
    earlier = [each for each in dated_runs(survey.out) if each < run]
    good = [each for each in earlier if (each / _RECORD).exists() or _is_of_earlier_release(each)]
    summary = ["There is no earlier run to compare it with"]
    if good:
        comparison = compare_runs(good[-1], run, survey.cluster, page=run / "compare.html")
        summary = str(comparison).splitlines()
        if problems := list(comparison.beyond(survey.limits)):
            return Release(summary, problems)
    if survey.publish:
        summary.append(f"Published as {publish_run(run, survey.publish)}")
    write_json(run / _RECORD, _record_of(run, survey))
    earlier.sort(key=good.__contains__)  # those that were never released go first
    for old in earlier[: max(len(earlier) + 1 - survey.keep_runs, 0)] if survey.keep_runs else ():
        if not is_locked(old):
            log.info("Removing %s, since keep_runs is %d", old, survey.keep_runs)
            discard(old)
    return Release(summary, [])


def _record_of(run: Path, survey: Survey) -> dict[str, str | None]:
    return {"catalog": read_record(RunFolder(run).catalog)["catalog"], "published": survey.publish}


def _is_of_earlier_release(run: Path) -> bool:
    """Whether it was finished before runs were released."""
    record = read_record(RunFolder(run).catalog)
    return bool(record["catalog"]) and not record["files"]
