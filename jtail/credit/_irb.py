"""Basel's internal-ratings formula for corporate loans, beside simulated capital."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jtail._arguments import as_count, as_seed
from jtail._result import Columns, counted, paragraphs, percent, show, warn
from jtail._types import Floats
from jtail.credit._book import loan_table
from jtail.credit._losses import LossOptions, portfolio_loss
from jtail.credit._results import PortfolioLoss

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL = 0.999
_LEAST_PD = 1e-5  # The maturity adjustment has a pole at 3e-6.


def _by_loan(**given: Any) -> tuple[Floats, tuple[int, ...]]:
    """Checked columns, and the shape that they broadcast to."""
    shapes = list(map(np.shape, given.values()))
    if max(map(len, shapes)) <= 1:
        return loan_table(**given).values.T, max(shapes)
    arrays = np.broadcast_arrays(*given.values())
    return (
        loan_table(**dict(zip(given, map(np.ravel, arrays), strict=True))).values.T,
        arrays[0].shape,
    )


def _correlation(pd: Floats) -> Floats:
    return 0.24 - 0.12 * np.expm1(-50 * pd) / np.expm1(-50)


def irb_loading(pd: ArrayLike) -> Floats | float:
    """The loading that Basel's corporate formula assumes: the root of its asset correlation.

    Parameters
    ----------
    pd : float or array
        The chance of default in one year, from 0 to 1.

    Returns
    -------
    float or array
        In the shape of `pd`. It falls from sqrt(0.24) to sqrt(0.12) as `pd` rises.
    """
    (chance,), shape = _by_loan(pd=pd)
    return np.sqrt(_correlation(chance)).reshape(shape)[()]


def irb_capital(pd: ArrayLike, lgd: ArrayLike, maturity: ArrayLike = 2.5) -> Floats | float:
    """Basel's capital K for corporate loans: unexpected loss at 99.9%, adjusted for maturity.

    Regulators' floors and caps on `pd`, `lgd` and `maturity` are not applied, nor the factor 1.06.

    Parameters
    ----------
    pd : float or array
        The chance of default in one year, from 0 to 1. Below 1e-5, the maturity adjustment is held
        at its value there, with a warning.
    lgd : float or array
        The share of the exposure that a default loses, from 0 to 1.
    maturity : float or array
        In years, above 0 and at most 100.

    Returns
    -------
    float or array
        The capital for each unit of exposure, in the shape to which the arguments broadcast.

    Examples
    --------
    >>> from jtail import credit
    >>> round(float(credit.irb_capital(pd=0.01, lgd=0.45)), 4)
    0.0739
    """
    (chance, lost, years), shape = _by_loan(pd=pd, lgd=lgd, maturity=maturity)
    warn(_pd_notes(chance))
    return _capital(chance, lost, years).reshape(shape)[()]


def _pd_notes(chance: Floats) -> list[str]:
    return [
        f"the maturity adjustment breaks down below a pd of {_LEAST_PD:g}, and is held at its value"
        " there"
    ] * bool(((chance > 0) & (chance < _LEAST_PD)).any())


def _capital(chance: Floats, lost: Floats, years: Floats) -> Floats:
    rho, b = _correlation(chance), (0.11852 - 0.05478 * np.log(np.maximum(chance, _LEAST_PD))) ** 2
    stressed = ndtr((ndtri(chance) + np.sqrt(rho) * ndtri(_LEVEL)) / np.sqrt(1 - rho))
    capital = lost * (stressed - chance) * (1 + (years - 2.5) * b) / (1 - 1.5 * b)
    return np.maximum(capital, 0)


def _book_capital(
    amounts: Floats, chance: Floats, lost: Floats, years: Floats
) -> tuple[float, list[str]]:
    """The formula's capital for a book, and the notes on it."""
    capital, bounded = (
        float((amounts * _capital(chance, lost, own)).sum()) for own in (years, years.clip(1, 5))
    )
    notes = _pd_notes(chance)
    if abs(capital - bounded) > 0.01 * bounded:
        notes.append(
            "the IRB formula takes the maturities as given; held between 1 and 5 years, as Basel"
            f" holds most, they give a capital of {show(bounded)}"
        )
    return capital, notes


class CapitalComparison(Columns):
    """The capital that one book needs by the IRB formula, and under two copulas.

    Attributes
    ----------
    irb : float
        The formula's capital in money: at 99.9%, with its own loadings and the maturity adjustment.
    gaussian : PortfolioLoss
        The loss under the Gaussian copula.
    heavy : PortfolioLoss
        The loss under the t copula, or the other one chosen.
    exposure : float
        The book's total exposure.
    description : str
        The book's size, exposure and expected loss.
    notes : tuple of str
        The warnings that the formula and the two simulations gave.
    """

    irb: float
    gaussian: PortfolioLoss
    heavy: PortfolioLoss
    exposure: float

    @property
    def hidden(self) -> Floats:
        """The economic capital that the Gaussian copula leaves out, as [level]."""
        return self.heavy.economic_capital - self.gaussian.economic_capital

    def contribution_frame(self) -> pd.DataFrame:
        """Each loan's part of ES, under both copulas.

        Returns
        -------
        pandas.DataFrame
            A row for each loan, and a column for each copula and level.
        """
        import pandas as pd

        books = self.gaussian, self.heavy
        return pd.concat(
            [own.contribution_frame().add_suffix(f", {own.model}") for own in books], axis=1
        )

    def _columns(self) -> dict[str, Any]:
        rows = [["IRB formula", _LEVEL, self.irb, np.nan, np.nan, np.nan, np.nan]]
        for j, level in enumerate(self.heavy.levels):
            rows += [
                [
                    own.model,
                    level,
                    own.economic_capital[j],
                    own.var[j],
                    own.var_stderr[j],
                    own.es[j],
                    own.es_stderr[j],
                ]
                for own in (self.gaussian, self.heavy)
            ]
        names = ["model", "level", "capital", "var", "var_stderr", "es", "es_stderr"]
        columns: dict[str, Any] = dict(zip(names, zip(*rows, strict=True), strict=True))
        return columns | {"of_exposure": np.array(columns["capital"]) / (self.exposure or np.nan)}

    def _text(self) -> str:
        j = self.heavy.levels.argmax()
        more, base = self.hidden[j], self.gaussian.economic_capital[j]
        share = f" ({abs(more) / base:.0%})" if base > 0 else ""
        verdict = (
            f"At {percent(self.heavy.levels[j])}, the {self.heavy.model} needs"
            f" {show(abs(more))}{share} {'more' if more >= 0 else 'less'} capital than the Gaussian"
            " one.\nCapital is VaR less the expected loss. The IRB formula has its own loadings,"
            " and a charge for maturity."
        )
        if any(own.es[j] > 3 * own.var[j] for own in (self.gaussian, self.heavy)):
            verdict += (
                "\nES is over three times VaR: the capital overlooks large losses that are rarer"
                " than its level."
            )
        return paragraphs(super()._text(), verdict)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Both loss tails, and the formula's loss; see `jtail.plot.loss_tails`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from jtail import plot

        return plot.loss_tails(self, ax)


def compare_capital(
    pd: ArrayLike,
    exposure: ArrayLike,
    lgd: ArrayLike,
    loading: ArrayLike,
    df: float | None = 5,
    level: ArrayLike = _LEVEL,
    *,
    maturity: ArrayLike = 2.5,
    **options: Unpack[LossOptions],
) -> CapitalComparison:
    """The capital that a book needs by Basel's formula, and under a Gaussian and a t copula.

    Parameters
    ----------
    pd : float or array [loan]
        The chance of default in one year, from 0 to 1.
    exposure : float or array [loan]
        The money at risk, 0 or more.
    lgd : float or array [loan]
        The share of the exposure that a default loses, from 0 to 1.
    loading : float, array [loan] or array [loan, factor]
        As for `portfolio_loss`. Only the simulations use it; `irb_loading` gives the formula's own.
    df : float or None
        The degrees of freedom of the t copula. It is ignored if `copula` names another.
    level : float or list
        The simulations' confidence levels. The formula's is always 99.9%.
    maturity : float or array [loan]
        In years. Only the formula uses it, and warns if Basel's bounds of 1 and 5 would matter.
    **options
        Further arguments of `portfolio_loss`. `copula`, `lam` and `omega` choose the law that is
        set against the Gaussian one, and the rest go to both simulations.

    Returns
    -------
    CapitalComparison

    Examples
    --------
    >>> from jtail import credit
    >>> book = credit.demo_loans(100)
    >>> found = credit.compare_capital(book.pd, book.exposure, book.lgd, book.loading, draws=20_000)
    >>> round(found.irb / found.exposure, 3), bool(found.hidden[0] > 0)
    (0.068, True)
    """
    amounts, *columns = loan_table(exposure=exposure, pd=pd, lgd=lgd, maturity=maturity).values.T
    df = df if options.get("copula") in (None, "student") else None
    heavy = portfolio_loss(pd, exposure, lgd, loading, df, level, **options)
    options.update({"copula": None, "lam": None, "omega": None})
    gaussian = portfolio_loss(pd, exposure, lgd, loading, None, level, **options)
    amounts = np.broadcast_to(amounts, len(heavy.loans))
    irb, notes = _book_capital(amounts, *columns)
    warn(notes)
    return CapitalComparison(
        irb=irb,
        gaussian=gaussian,
        heavy=heavy,
        exposure=float(amounts.sum()),
        description=(
            f"{counted(len(amounts), 'loan')}, exposure {show(amounts.sum())}, expected loss"
            f" {show(heavy.expected_loss)}"
        ),
        notes=tuple(dict.fromkeys([*gaussian.notes, *heavy.notes, *notes])),
    )


def demo_loans(loans: int = 2000, seed: int = 0) -> pd.DataFrame:
    """A generated book, of no real lender: seven grades, log-normal exposures, IRB's loadings.

    Parameters
    ----------
    loans : int
        The number of loans.
    seed : int
        The same seed gives the same book.

    Returns
    -------
    pandas.DataFrame
        A row for each loan, with the columns pd, exposure, lgd, loading and maturity (in years).
    """
    import pandas as pd

    rng, count = np.random.default_rng(as_seed(seed)), as_count(loans, "loans")
    grades = [0.0005, 0.001, 0.003, 0.008, 0.02, 0.05, 0.12]
    chances = rng.choice(grades, count, p=[0.08, 0.17, 0.27, 0.25, 0.15, 0.06, 0.02])
    columns = {
        "pd": chances,
        "exposure": np.round(rng.lognormal(13, 1, count), -2),
        "lgd": np.round(rng.beta(4.5, 5.5, count), 2),
        "loading": np.round(irb_loading(chances), 3),
        "maturity": np.round(rng.uniform(1, 5, count), 1),
    }
    return pd.DataFrame(columns, pd.Index([f"loan {j + 1}" for j in range(count)], name="id"))
