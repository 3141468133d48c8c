"""What the results of workflows share: they are frozen, and print as readable text."""

from __future__ import annotations

import dataclasses
import html
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, dataclass_transform

import numpy as np

from jtail._files import Path, csv_text, write_csv
from jtail._types import Flags, Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpyro.distributions import Distribution


class JtailWarning(UserWarning):
    """A result was produced, but should not be trusted without a look at the cause."""


class Note(str):
    """A warning's text with a word for its cause, so that one cause need be told only once."""

    cause = ""

    @classmethod
    def of(cls, cause: str, text: str) -> Note:
        note = cls(text)
        note.cause = cause
        return note


def cause_of(note: str) -> str:
    """Notes with no stated cause have one in common if they differ only in names and numbers."""
    return getattr(note, "cause", "") or re.sub(r"'[^']*'|[\d.,]+", "", note)


def warn(notes: Iterable[str]) -> None:
    """Warn at the line of the user's own code that called into the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(str(note), JtailWarning, stacklevel=level)


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Result:
    """A subclass declares its fields, and becomes a frozen dataclass with read-only arrays."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, (dict, np.ndarray)):
                object.__setattr__(self, name, _frozen(value))

    def to_frame(self) -> pd.DataFrame:
        """The result as a table.

        Returns
        -------
        pandas.DataFrame
        """
        raise NotImplementedError

    def to_csv(self, path: Path | None = None) -> str | None:
        """Write the table of `to_frame` as CSV.

        Text that a spreadsheet would run as a formula gets an apostrophe in front.

        Parameters
        ----------
        path : str or path, optional
            The file, which is replaced whole or not at all.

        Returns
        -------
        str or None
            The text, if there is no `path`.
        """
        if path is None:
            return csv_text(self.to_frame())
        write_csv(self.to_frame(), path)
        return None

    def _text(self) -> str:
        raise NotImplementedError

    def summary(self) -> str:
        """The result as it prints, with any warnings that it gave.

        Returns
        -------
        str
        """
        return paragraphs(self._text(), notes=getattr(self, "notes", ()))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Fitted(Result):
    """A result that holds a model."""

    def save(self, path: Path) -> None:
        """Write the result to a JSON file that `jtail.load` reads back exactly.

        Parameters
        ----------
        path : str or path
            The file, which is replaced whole or not at all. A fit's file holds its data too.
        """
        from jtail.io import save

        save(self, path)


class Estimated(Fitted):
    """What every fit has, whether of a joint law, of volatility or of extremes.

    Where series are fitted one by one, the numbers are arrays [series].

    Attributes
    ----------
    model : distribution
        The fitted law. A subclass may name its own kind of model.
    params : dict
        The parameters by key, such as "copula.theta" or "USD.scale".
    loglik : float or array
        The log-likelihood of the whole model; NaN if it has no density.
    converged : bool or array
        Whether the estimation succeeded.
    names : tuple of str
        The names of the series.
    description : str
        What was fitted, in words.
    notes : tuple of str
        The warnings that the fit gave.
    """

    model: Distribution
    params: dict[str, float | Floats]
    loglik: float | Floats
    converged: bool | Flags
    names: tuple[str, ...]
    description: str
    notes: tuple[str, ...]

    def _sizes(self) -> tuple[Any, Any]:
        """How many numbers were estimated, and from how many rows in effect."""
        raise NotImplementedError

    @property
    def aic(self) -> float | Floats:
        """Akaike's criterion, in the shape of `loglik`; lower is better."""
        return 2 * self._sizes()[0] - 2 * self.loglik

    @property
    def bic(self) -> float | Floats:
        """Schwarz's criterion, in the shape of `loglik`; lower is better."""
        count, rows = self._sizes()
        return np.log(rows) * count - 2 * self.loglik

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


class Columns(Result):
    """A result that is a table: the fields in `_shown` are its columns.

    Attributes
    ----------
    description : str
        What was computed, in words.
    notes : tuple of str
        The warnings that it gave.
    """

    description: str
    notes: tuple[str, ...]

    _shown: ClassVar[tuple[str, ...]] = ()

    def _columns(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self._shown}
        # A vector stays as it is, since it may be an index of dates.
        return {name: own if np.ndim(own) == 1 else np.ravel(own) for name, own in fields.items()}

    def to_frame(self) -> pd.DataFrame:
        """The table that the result prints, with all of its rows.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _text(self) -> str:
        columns = self._columns()
        rows = [
            [label_of(cell) if hasattr(cell, "year") else cell for cell in row]
            for row in zip(*columns.values(), strict=True)
        ]
        rows = rows if len(rows) <= 24 else [*rows[:10], ["..."] * len(columns), *rows[-10:]]
        return paragraphs(self.description, text_table(list(columns), rows))


class Curve(Columns):
    """A table that can be drawn, as one column against another."""

    _curve: ClassVar[tuple[str, str, str | None]]  # the columns of x, of y and of y's error

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the main column, with a 95% band if it has standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.curve(self, ax)


def _frozen(value: Any) -> Any:
    """A read-only copy of an array, or of each array in a dict."""
    if isinstance(value, dict):
        return {key: _frozen(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.flags.writeable = False
    return value


def text_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Columns of text: the first flush left, the others flush right."""
    cells = [[show(cell) for cell in row] for row in (header, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = (
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in cells
    )
    return "\n".join(lines)


def series_table(names: Sequence[str], columns: dict[str, dict[str, Any]]) -> list[list[Any]]:
    """A row for each series and key, from columns whose values have an entry for each series."""
    flat = [{key: np.ravel(values) for key, values in own.items()} for own in columns.values()]
    return [
        [name, key, *(column[key][j] for column in flat)]
        for j, name in enumerate(names)
        for key in flat[0]
    ]


def show(value: Any) -> str:
    """One cell of text. A user's control characters are spelled out, never sent to the terminal."""
    if not isinstance(value, float | np.floating):
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    if np.isnan(number := float(value)):
        return "-"
    return f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:.5g}"


def rough(error: float) -> str:
    """An error to two digits, written out where an exponent would be harder to read."""
    return f"{float(f'{error:.2g}'):,.0f}" if 99 < error < 1e15 else f"{error:.2g}"


def label_of(label: Any) -> str:
    """A row's label as text, without the time of day if that is midnight."""
    return str(label).removesuffix(" 00:00:00")


def percent(level: Any) -> str:
    return f"{100 * level:.10g}%"


def paragraphs(*parts: str, notes: Sequence[str] = ()) -> str:
    """Join the parts that are not empty, and list the notes below them."""
    return "\n\n".join(filter(None, (*parts, "\n".join(f"Note: {show(note)}" for note in notes))))


def some_of(names: Sequence[str], marked: Any) -> str:
    """The first three names that are marked, in quotes, and a count of the others."""
    chosen = [repr(name) for name, mark in zip(names, marked, strict=True) if mark]
    return ", ".join(chosen[:3]) + (f" and {len(chosen) - 3:,} more" if len(chosen) > 3 else "")


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(name[:60] for name in names[:most]) + ", ..." * (len(names) > most)


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
