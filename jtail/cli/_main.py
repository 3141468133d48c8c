"""From the arguments to an exit status."""

import importlib
import json
import os
import sys
import warnings
from collections.abc import Sequence

from jtail.cli._arguments import parser

_HOMES = dict.fromkeys(["fit", "var", "backtest"], "_portfolios")
_DEMO_SOURCE = "Data: European Central Bank reference rates, inverted to prices in euros."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one line on stderr and the status 2."""
    try:
        options = parser().parse_args(arguments)
        # Imported late, so that help and usage errors come at once.
        from jtail._result import JtailWarning

        home = importlib.import_module(
            f"jtail.cli.{_HOMES.get(options.command, '_' + options.command)}"
        )

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JtailWarning)  # they come back as the result's notes
            output = getattr(home, options.command)(options)
        for note in output.notes:
            _say(f"warning: {note}")
        source = {"source": _DEMO_SOURCE} if options.demo else {}
        text = "\n\n".join([output.text, *source.values()])
        _print(json.dumps(output.record | source, allow_nan=False) if options.json else text)
    except BrokenPipeError:
        # The reader has gone, as `head` does; keep Python from complaining at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 2
    except ValueError as error:
        _say(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _say(message: str) -> None:
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"jtail: {line}", file=sys.stderr)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
