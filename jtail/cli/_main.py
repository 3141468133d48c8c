"""From the arguments to an exit status."""

import gc
import importlib
import json
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from jtail import _files
from jtail.cli._arguments import parser

# A command lives in the module of its own name, except for these.
_HOMES = dict.fromkeys(["fit", "var", "backtest"], "portfolios")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command of `jtail` in this process, and print its result.

    Parameters
    ----------
    arguments : list of str, optional
        The words after `jtail`; by default those of `sys.argv`.

    Returns
    -------
    int
        The exit status: 0 for success, 2 for bad input, which also gives one line on stderr, 1 if
        the output's pipe was closed, and 130 after an interrupt. `--help` and `--version` raise
        SystemExit instead.
    """
    return _status(arguments, alone=False)


def _status(arguments: Sequence[str] | None, alone: bool) -> int:
    """Run a command, and turn its failures into a message and a status.

    `alone` says that the process is ours, so that JAX's settings may be changed.
    """
    options = Namespace(notices=[], doubts=[], used=None, alone=alone)
    try:
        _run(parser().parse_args(arguments, options))
    except BrokenPipeError:
        # The reader has gone, as `head` does; keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 2
    except ValueError as error:
        # What the reader left out may be the cause.
        asides = [_used(options)] if options.used else []
        asides += [f"warning: {note}" for note in options.doubts]
        asides += [f"note: {note}" for note in options.notices]
        _say(f"error: {error}" + "".join(f" ({aside})" for aside in asides))
        return 2
    except MemoryError:
        _say("error: there is not enough memory; use fewer rows, columns or draws")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def program() -> NoReturn:
    """`main` as a process of its own, which need not wait for threads or for JAX's teardown."""
    signal.signal(signal.SIGINT, _interrupted)
    gc.set_threshold(200_000)  # imports and tracing make many objects, and little garbage
    status = _status(None, alone=True)
    sys.stderr.flush()
    os._exit(status)


def _interrupted(*_: Any) -> NoReturn:
    # A KeyboardInterrupt would wait for running kernels, and can be lost in JAX's callbacks.
    for path in list(_files.UNFINISHED):
        if os.path.exists(path):
            os.remove(path)
    os.write(2, b"\njtail: interrupted\n")
    os._exit(130)


def _run(options: Namespace) -> None:
    """Call the function that has the command's name, and print what it gives back."""
    # Imported late, so that help and usage errors come at once.
    from jtail._result import JtailWarning
    from jtail.cli._output import as_json, check_paths

    check_paths(options)
    home = importlib.import_module(f"jtail.cli._{_HOMES.get(options.command, options.command)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JtailWarning)  # they come back as the result's notes
        output = getattr(home, options.command)(options)
        if options.csv:
            _files.write_csv(output.frame(), options.csv)
    for notice in options.notices:
        _say(f"note: {notice}")
    for note in dict.fromkeys([*options.doubts, *output.notes]):
        _say(f"warning: {note}")
    source = {"source": output.demo_source} if options.demo else {}
    if options.json:
        notes = list(dict.fromkeys([*options.doubts, *output.record.get("notes", output.notes)]))
        record = output.record | {"notes": notes, "used": options.used} | source
        _print(json.dumps(as_json(record), allow_nan=False))
    else:
        _print("\n\n".join([_used(options), output.text, *source.values()]))


def _used(options: Namespace) -> str:
    """The line that says which series, rows and dates the result rests on."""
    from jtail._result import counted, listed, show

    used = options.used
    count = len(used["series"])
    series = listed(used["series"], 30) + f" ({count:,} series)" * (count > 30)
    rows = "" if used["rows"] is None else f"; {counted(used['rows'], 'row')}"
    dates = f", {used['start']} to {used['end']}" if used["start"] else ""
    return show(f"Used: {series}{rows}{dates}")


def _say(message: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"jtail: {line}", file=sys.stderr)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
