"""The ``longcov`` command: run what the arguments ask, and turn any fault into one line."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Sequence

from longcov._cli import terminal
from longcov._cli.arguments import UsageError, parse
from longcov._cli.commands import COMMANDS
from longcov._cli.output import check_targets
from longcov._cli.wording import reworded
from longcov._errors import DataError, ModelError, warn

BAD_INPUT, BAD_USAGE, NOT_CONVERGED = 1, 2, 3
# What a shell reports for a program that a signal ended.
INTERRUPTED, PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    try:
        with terminal.plain_warnings() as failures:
            status = _run(argv)
        # A command reports its own fit's failure, but not that of a refit or of a sample.
        for failure in dict.fromkeys(failures) if status != NOT_CONVERGED else ():
            terminal.say("warning", failure)
        return status
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    except BrokenPipeError:
        return PIPE_CLOSED
    except UsageError as error:
        return _fail(str(error), BAD_USAGE)
    except (DataError, ModelError, ImportError) as error:
        return _fail(reworded(error), BAD_INPUT)
    except MemoryError:
        return _fail("Out of memory. Try fewer rows, or a simpler model.", BAD_INPUT)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        advice = "For a traceback, run the same arguments after: python -X dev -m longcov"
        return _fail(f"Unexpected {type(error).__name__}: {error}. {advice}", BAD_INPUT)


def _run(argv: Sequence[str] | None) -> int:
    options = parse(argv)
    if isinstance(options, str):
        terminal.show(options)
        return 0
    check_targets(options)
    # A formula may print, and standard output is for the result alone.
    with contextlib.redirect_stdout(sys.stderr):
        outcome = COMMANDS[options.command](options)
    # Files come first, so that a reader who closes the pipe does not lose them.
    try:
        for flag, write in outcome.files.items():
            if (name := getattr(options, flag, None)) is not None:
                write(name)
    finally:
        terminal.show(outcome.text)
    for flag in getattr(options, "replaced", ()):
        warn(f"{flag} is given more than once, and only the last is used.")
    return _fail(outcome.failure, NOT_CONVERGED) if outcome.failure else 0


def _fail(message: str, status: int) -> int:
    terminal.say("error", message)
    return status
