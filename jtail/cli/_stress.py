"""The `stress` command: what a given move would lose, or what would lose a given amount."""

from argparse import Namespace
from typing import Any

import jtail
from jtail._result import paragraphs
from jtail.cli._output import Output, fields_of, save_plot
from jtail.cli._portfolios import Book, simulation_in


def stress(options: Namespace) -> Output:
    given = options.conditions and dict(options.conditions)
    if given and len(given) < len(options.conditions):
        raise ValueError("--given names a column twice; give it one range, as in USD=-0.03:-0.02")
    settings = simulation_in(options)
    book = Book.of(options)
    if given:
        result: Any = jtail.risk.stress(book.fitted, book.weights, given, **settings)
        fields = "levels var es var_stderr es_stderr capped_share mean"
    else:
        own = {key: settings[key] for key in ("pnl", "draws", "seed")}
        result = jtail.risk.reverse_stress(book.fitted, book.weights, options.loss, **own)
        fields = "loss scenario parts"
    if options.plot:
        save_plot(result.plot(), options.plot)
    record = book.record | {"columns": result.names}
    record |= fields_of(result, *fields.split(), "probability", "probability_stderr", "notes")
    notes = getattr(book.fitted, "notes", ()) + result.notes
    return Output(paragraphs(book.head, result._text()), record, notes, result.to_frame)
