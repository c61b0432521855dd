"""What the Prefect UI shows of a run: its log, its progress and its failed tiles."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact
from prefect.logging.handlers import APILogHandler

from flows.watch.progress import Progress, every
from flows.watch.status import RunStatus

_TABLE_ROWS = 1000


@contextmanager
def logs_in_ui() -> Iterator[None]:
    logger, handler = logging.getLogger("flows"), APILogHandler(logging.INFO)
    level = logger.level
    logger.setLevel(level or logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress_in_ui(progress: Progress) -> Iterator[None]:
    @cache
    def artifact() -> Any:
        return create_progress_artifact(0, description="Tiles")

    def update() -> None:
        update_progress_artifact(artifact(), 100 * progress.finished / len(progress.states), str(progress))

    with every(15, update):
        yield


def show_failures(status: RunStatus) -> None:
    rows = [
        {"tile": tile, "cause": failure.cause, "reason": failure.reason, "attempts": failure.attempts}
        for tile, failure in status.failed.items()
    ]
    description = f"Failed tiles: {len(rows):,}"
    if len(rows) > _TABLE_ROWS:
        description += f", of which these are the first {_TABLE_ROWS:,}"
    create_table_artifact(rows[:_TABLE_ROWS], key="failed-tiles", description=description)
