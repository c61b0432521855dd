"""What stops a whole run, as opposed to one tile."""

from crowdsource_core.errors import NO_ROOM


class RunStopped(RuntimeError):
    """The run cannot go on for now. What is done is kept, and the same command resumes it."""


class Cancelled(KeyboardInterrupt):
    """Cancel was pressed in the Prefect UI, which stops a run as Ctrl-C does."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in NO_ROOM


def one_line(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split())
