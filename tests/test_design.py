"""What holds the package together."""

import ast
import re

import interface
import numpy as np
import pytest
from scipy import integrate, stats

import jtail
from jtail import copulas

from support import KEY, ROOT, close, compilations

ORDER = [
    *("_collector", "_files", "_types", "_names", "_result", "_arguments", "_table", "_frames"),
    *(
        "_holdings",
        "_labels",
        "_codes",
        "_moves",
        "_devices",
        "_batches",
        "_program_store",
        "_kernels",
    ),
    *("_arrays", "_ranges", "_parameters", "_stacking", "_supports", "_wrappers", "_compiled"),
    *("_model", "_blocks"),
    "special",
    "margins",
    "copulas",
    "joint",
    "elliptical",
    "dependence",
    "volatility",
    "inference",
    "extremes",
    "changepoint",
    "risk",
    "credit",
    "io",
    "plot",
    "cli",
    "__main__",
]
SOURCES = {path: path.read_text("utf-8") for path in (ROOT / "jtail").rglob("*.py")}


def imported(node):
    """Modules, apart from those that a result imports when it is saved or plotted."""
    if isinstance(node, ast.FunctionDef) and node.name in ("save", "plot"):
        return
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


def test_imports_point_one_way():
    for path, source in SOURCES.items():
        own = path.relative_to(ROOT / "jtail").parts[0].removesuffix(".py")
        for name in imported(ast.parse(source)) if own != "__init__" else ():
            if name.startswith("jtail.") and name not in (
                "jtail.__version__",
                "jtail._IMPORTED_AT",
            ):
                assert ORDER.index(name.split(".")[1]) <= ORDER.index(own), (path, name)


def test_no_private_name_of_another_library():
    for path, source in SOURCES.items():
        foreign = [name for name in imported(ast.parse(source)) if not name.startswith("jtail")]
        assert not [name for name in foreign if re.search(r"\._[a-z]", name)], path
        assert not re.search(r"\b(jax\._[a-z]|_validate_args|_event_shape|_batch_shape)", source), (
            path
        )


def test_all_that_was_released_still_works():
    """Every name, argument, default and flag of the release fce2c17."""
    today, lines = interface.listing(), (ROOT / "tests/reference/interface.tsv").read_text()
    for name, *old in (line.split("\t") for line in lines.splitlines()):
        new = today[name]
        for place, argument in enumerate(old):
            kept = {argument, argument.lstrip(".")} if argument[0] in ".*" else {argument}
            among = new if argument[0] in ".*" else new[place : place + 1]
            # An argument may gain a default, and one that was passed by name may gain a place.
            assert kept & {*among, *(own.partition("=")[0] for own in among)}, (name, argument)
        needed = {own.lstrip(".") for own in new if "=" not in own and "*" not in own}
        assert needed <= {own.lstrip(".") for own in old}, name


def test_only_a_family_knows_its_parameters_by_name():
    named = re.compile(r"""["'](copula\.)?(corr|theta|df|loc|scale|xi|lam|omega)["']""")
    for path, source in SOURCES.items():
        code = re.sub(r'""".*?"""', "", source, flags=re.S)
        is_fitting = path.parent.name in ("inference", "changepoint", "risk")
        if is_fitting and path.name not in ("_fit_garch.py", "_templates.py"):  # which quote keys
            assert not named.search(code), path


@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
@pytest.mark.parametrize(
    ("margins", "volatility"), [("normal", "garch"), (["empirical", "spliced"], None)]
)
def test_series_of_many_lengths_share_their_programs(returns, margins, volatility):
    def run(rows):
        jtail.fit(returns.iloc[:rows, :2], "gumbel", margins, volatility=volatility)

    run(300)
    with compilations() as seen:
        for rows in range(257, 513, 51):
            run(rows)
    assert not seen


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("theta", [0.1, 4.0, 300.0])
def test_plackett_by_its_definition(theta):
    copula, (u, v) = copulas.Plackett(theta), np.array([[0.3, 1e-9, 0.99], [0.6, 2e-9, 0.02]])
    c = np.asarray(copula.cdf(np.c_[u, v]))
    close(c * (1 - u - v + c) / ((u - c) * (v - c)), theta, 1e-7)
    close(
        copula.spearman_rho(),
        (theta + 1) / (theta - 1) - 2 * theta * np.log(theta) / (theta - 1) ** 2,
    )

    def slopes(u):
        middle = 1 + (theta - 1) * u.sum(1, keepdims=True)
        square = middle**2 - 4 * theta * (theta - 1) * u.prod(1, keepdims=True)
        return (0.5 - (middle - 2 * theta * u) / (2 * np.sqrt(square))).prod(1)

    close(copula.kendall_tau(), 1 - 4 * integrate.cubature(slopes, [0, 0], [1, 1]).estimate, 1e-7)


def test_a_new_family_needs_no_other_edit():
    """Plackett's is one file."""
    u = np.asarray(copulas.Plackett(np.repeat([2.0, 60], 60)).sample(KEY), float)
    close(jtail.changepoint.likelihood_ratio(u, "plackett").index, 60, 0, 8)
    returns = 0.01 * stats.norm.ppf(u)
    fit = jtail.fit(returns[59:-1], "plackett", "normal")
    close(np.log(fit.params["copula.theta"]), np.log(60), 0, 0.8)
    test = jtail.backtest(np.exp(returns.cumsum(0)), None, None, "plackett", "normal", window=60)
    close(test.var[-1], jtail.value_at_risk(fit).var, 0.06)


@pytest.mark.usefixtures("x64")
def test_likelihood_of_sampled_margins_equals_their_density(returns):
    x = returns.iloc[:300, :2].round(4)  # with ties
    fit = jtail.fit(x, "gumbel", ["empirical", "spliced"])
    own = sum(
        m.log_prob(x[name].to_numpy()).sum() for m, name in zip(fit.model.margins, x, strict=True)
    )
    close(fit.loglik - fit.copula_loglik, own)
