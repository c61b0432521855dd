"""The `crowdsource` command. Each module adds its subcommands, and imports what is slow only to run one."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from crowdsource_core import __version__
from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.parallel import forking
from flows.cli import demo, fit, force, products, reference, releases, runs, tile, validate
from flows.errors import Cancelled, RunStopped, is_disk_full, one_line
from flows.services.threads import ONE_THREAD


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command: 0 if done, 1 if tiles failed or the run stopped, 2 for bad input, 130 on Ctrl-C."""
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    args = _parser().parse_args(argv)
    _log_to_terminal(args.prefect_log_level)
    try:
        with warnings.catch_warnings(action="always", category=InputWarning), forking():
            warnings.showwarning = _show_warning
            status = args.handler(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `crowdsource tiles | head`
        _drop_output()
        return 0
    except (RunStopped, ConnectionError) as error:
        return _fail(one_line(error), 1)
    except (InputError, OSError) as error:
        if is_disk_full(error):
            return _fail(_describe_full_disk(error), 1)
        return _fail(one_line(error), 2)
    except MemoryError as error:
        return _fail(f"out of memory ({one_line(error) or 'no detail'})", 1)
    except Cancelled:
        return _fail("cancelled in Prefect; what was finished is kept", 130)
    except (KeyboardInterrupt, SystemError) as error:
        if not _is_interrupt(error):
            raise
        return _fail("interrupted; what was finished is kept", 130)
    return status


def _describe_full_disk(error: Any) -> str:
    """The message for a full disk. Our writers name their files, so one with none may be the output's."""
    try:
        print(end="" if error.filename else "\n", flush=True)
    except OSError:
        _drop_output()
        error.filename = error.filename or "the standard output"
    return one_line(error)


def _drop_output() -> None:
    """Discard the unwritten output, which Python would try to write again as it ends."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _is_interrupt(error: BaseException | None) -> bool:
    """Whether an error is Ctrl-C, which within a kernel comes out as the cause of a SystemError."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return isinstance(error, KeyboardInterrupt)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="crowdsource", description="Joint W1+W2 crowded-field photometry of the unWISE sky."
    )
    parser.add_argument("--version", action="version", version=__version__)
    # Prefect's own messages and tracebacks go to its UI; the terminal gets ours.
    parser.set_defaults(prefect_log_level="CRITICAL")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (demo, runs, products, releases, tile, fit, force, validate, reference):
        module.register(subparsers)
    return parser


class _TerminalHandler(logging.Handler):
    """Looks up stderr for each message, because a live progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def _log_to_terminal(prefect_level: str) -> None:
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", prefect_level)
    logging.raiseExceptions = False  # a log on a full disk would print a traceback for each line
    logger = logging.getLogger("flows")
    logger.handlers = [_TerminalHandler()]
    logger.setLevel(logging.INFO)
    logger.propagate = False


def _show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
    kind = "" if issubclass(category, InputWarning) else f"{category.__name__}: "
    print(f"crowdsource: warning: {kind}{message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"crowdsource: {message}", file=sys.stderr)
    return status
