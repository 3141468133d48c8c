"""Basel's internal-ratings formula for corporate loans, beside simulated capital."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from jtail._arguments import as_count, as_seed
from jtail._result import Columns, counted, paragraphs, percent, show, warn
from jtail._types import Floats
from jtail.credit._book import loan_table
from jtail.credit._losses import portfolio_loss
from jtail.credit._results import PortfolioLoss

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LEVEL = 0.999
_LEAST_PD = 1e-5  # the maturity adjustment has a pole at 3e-6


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


def irb_loading(pd: Any) -> Any:
    """The loading that the formula assumes: the root of its asset correlation."""
    (chance,), shape = _by_loan(pd=pd)
    return np.sqrt(_correlation(chance)).reshape(shape)[()]


def irb_capital(pd: Any, lgd: Any, maturity: Any = 2.5) -> Any:
    """The capital K for each unit of exposure: unexpected loss at 99.9%, adjusted for maturity.

    Regulators' floors and caps on `pd`, `lgd` and `maturity` are not applied, nor the factor 1.06.
    """
    (chance, lost, years), shape = _by_loan(pd=pd, lgd=lgd, maturity=maturity)
    if ((chance > 0) & (chance < _LEAST_PD)).any():
        warn(
            [
                f"the maturity adjustment breaks down below a pd of {_LEAST_PD:g}, and is held at"
                " its value there"
            ]
        )
    rho, b = _correlation(chance), (0.11852 - 0.05478 * np.log(np.maximum(chance, _LEAST_PD))) ** 2
    stressed = ndtr((ndtri(chance) + np.sqrt(rho) * ndtri(_LEVEL)) / np.sqrt(1 - rho))
    capital = lost * (stressed - chance) * (1 + (years - 2.5) * b) / (1 - 1.5 * b)
    return np.maximum(capital, 0).reshape(shape)[()]


class CapitalComparison(Columns):
    """The capital that one book needs by the IRB formula, and under two copulas."""

    irb: float  # at 99.9%, with its own loadings and the maturity adjustment
    gaussian: PortfolioLoss
    heavy: PortfolioLoss  # under the t copula, or the other one chosen
    exposure: float

    @property
    def hidden(self) -> Floats:
        """[level]: the economic capital that the Gaussian copula leaves out."""
        return self.heavy.economic_capital - self.gaussian.economic_capital

    def contribution_frame(self) -> "pd.DataFrame":
        """Each loan's part of ES, under both copulas."""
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
        return paragraphs(super()._text(), verdict)

    def plot(self, ax: Any = None) -> "Figure":
        """Both loss tails, and the formula's loss; see `jtail.plot.loss_tails`."""
        from jtail import plot

        return plot.loss_tails(self, ax)


def compare_capital(
    pd: Any,
    exposure: Any,
    lgd: Any,
    loading: Any,
    df: float | None = 5,
    level: Any = _LEVEL,
    *,
    maturity: Any = 2.5,
    **options: Any,
) -> CapitalComparison:
    """IRB, Gaussian and t capital side by side. `options` go to `portfolio_loss`."""
    amounts, *columns = loan_table(exposure=exposure, pd=pd, lgd=lgd, maturity=maturity).values.T
    shape = {key: options.pop(key, None) for key in ("copula", "lam", "omega")}
    df = df if shape["copula"] in (None, "student") else None
    heavy = portfolio_loss(pd, exposure, lgd, loading, df, level, **shape, **options)
    gaussian = portfolio_loss(pd, exposure, lgd, loading, None, level, **options)
    amounts = np.broadcast_to(amounts, len(heavy.loans))
    return CapitalComparison(
        irb=float((amounts * irb_capital(*columns)).sum()),
        gaussian=gaussian,
        heavy=heavy,
        exposure=float(amounts.sum()),
        description=(
            f"{counted(len(amounts), 'loan')}, exposure {show(amounts.sum())}, expected loss"
            f" {show(heavy.expected_loss)}"
        ),
        notes=tuple(dict.fromkeys(gaussian.notes + heavy.notes)),
    )


def demo_loans(loans: int = 2000, seed: int = 0) -> "pd.DataFrame":
    """A generated book, of no real lender: seven grades, log-normal exposures, IRB's loadings."""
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
