"""Files in providers' layouts: which columns are the series, and on which dates."""

import contextlib
import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtail
from jtail import JtailWarning
from jtail._result import label_of
from jtail.cli._arguments import parser
from jtail.io import read_loans
from jtail.io._frames import read_frame
from jtail.io._options import Layout, Remarks

from samples import (
    CELLS,
    DAYS,
    EDITS,
    PAIR,
    RAIN,
    SAMPLES,
    A,
    B,
    ods,
    quotes,
    rows,
    without,
    zipped,
)
from support import ROOT, close, shared


def file(content, name="acme.csv"):
    opened = io.BytesIO(content.encode() if isinstance(content, str) else content)
    opened.name = name
    return opened


def read(content, purpose="prices", columns=None, **layout):
    """As the commands do: the table, and the warnings."""
    remarks, observed = Remarks(), purpose == "observations"
    found = read_frame([file(content)], columns, purpose, Layout(**layout), remarks, observed)
    return found[0], remarks.doubts


@pytest.mark.parametrize("name", SAMPLES)
def test_each_layout_gives_its_series(name):
    sample = SAMPLES[name]
    table, doubts = read(sample.content, sample.purpose)
    assert list(table.columns) == list(sample.series)
    assert list(table.index) == list(sample.dates)
    np.testing.assert_allclose(table, np.column_stack(list(sample.series.values())), 1e-12)
    assert len(doubts) == bool(sample.warning)
    assert not doubts or sample.warning in doubts[0]


def test_the_shared_files():
    folder = shared("../files")
    for name, entry in json.loads((folder / "expected.json").read_text()).items():
        options = parser().parse_args(shlex.split(entry["command"])[1:])
        if name == "loans_ratings.csv":
            with pytest.raises(ValueError, match="need a pd each"):
                read_loans(folder / name)
            continue
        if options.command == "credit":
            with pytest.warns(JtailWarning) if options.maturity else contextlib.nullcontext():
                table, ends = read_loans(folder / name)[entry["series"]], [None, None]
        else:
            purpose = {"extremes": "observations", "tail": "levels"}.get(options.command, "prices")
            purpose = "returns" if getattr(options, "returns", False) else purpose
            table = read_frame([folder / name], options.columns, purpose, Layout(), Remarks())[0]
            ends = list(map(label_of, table.index[[0, -1]]))
        first = table.iloc[:, 0].dropna()
        found = [list(table), len(table), *ends, table.isna().sum().sum()]
        assert found == [entry[k] for k in ("series", "rows", "first_date", "last_date", "missing")]
        close(first.iloc[[0, -1]], [entry["first_value"], entry["last_value"]])


def test_real_data_get_no_warning():
    for path in [ROOT / "jtail" / "io" / "ecb_eur_fx.csv", *shared(".").glob("*.csv")]:
        table = jtail.read_prices(path)
        assert table.equals(jtail.read_table(path)[table.columns])
        for name in table.columns[(table > 0).all()] if hasattr(table.index, "year") else ():
            assert len(jtail.log_returns(table[name])) == len(table) - 1


def test_read_table_keeps_every_column_of_numbers():
    table = jtail.read_table(file(SAMPLES["short volumes"].content))
    assert list(table) == ["Price", "Open", "High", "Low", "Vol.", "Change %"]
    close(table["Vol."], 1e6 * RAIN)
    table = jtail.read_table(file(SAMPLES["price and volume"].content))
    assert list(table) == ["AAA price", "AAA vol", "BBB price", "BBB vol"]


def test_columns_choose_series_or_fields_and_no_others_are_parsed():
    long = SAMPLES["quotes"].content.replace(f",{A.v[3]},", ",lots,")
    close(jtail.read_prices(file(long), ["open"])["BBB"], B.o)
    close(jtail.read_prices(file(long), ["BBB", "volume"])["BBB"], B.v)
    assert list(jtail.read_prices(file(long), ["bbb", "AAA high"])) == ["BBB", "AAA high"]
    wide = SAMPLES["english"].content.replace(f",{A.v[3]}\n", ",lots\n")
    close(jtail.read_prices(file(wide))["acme"], A.c)
    close(jtail.read_prices(file(wide), ["low"])["Low"], A.l)


def test_several_files_are_joined_under_their_names():
    def files():
        second = "Date,Close,Volume\n" + rows("{t:%F},{b.c},{b.v}").split("\n", 2)[2]
        return [file(SAMPLES["close and volume"].content, "a.csv"), file(second, "b.csv")]

    table = jtail.read_prices(files())
    np.testing.assert_array_equal(table[["a", "b"]], np.c_[A.c, without(B.c, 0, 1)])
    close(jtail.read_prices(files(), ["volume"])["a"], A.v)
    with pytest.warns(JtailWarning, match="2 rows of 30"):
        assert len(jtail.read_prices(files(), missing="drop")) == 28


def test_options_settle_what_the_content_cannot():
    close(read(SAMPLES["a second table"].content, table=1)[0], [[1.5, 2], [3, 4]])
    archive = zipped(**{"a.csv": "Date,A,B\n" + rows(PAIR), "b.csv": SAMPLES["english"].content})
    with pytest.raises(ValueError, match=r"a\.csv, b\.csv.*--sheet"):
        read(archive)
    close(read(archive, sheet="b.csv")[0]["acme"], A.c)

    tenors = "date,t,y\n" + rows("{t:%F},0.5,{a.c}\n{t:%F},1.5,{b.c}")
    with pytest.raises(ValueError, match=r"repeated on line 3.*--keys") as refusal:
        read(tenors)
    assert not re.search("keep one|delete|remove", str(refusal.value))
    close(read(tenors, keys="t")[0]["1.5"], B.c)

    parts = "a,b,c,p\n" + rows("{t:%y,%m,%d},{a.c}")
    assert list(read(parts, date_column=["a", "b", "c"])[0].index) == list(DAYS)
    either = "".join(f"{day} {day} 2020 1.5\n{day} {day + 1} 2020 2.5\n" for day in (1, 2, 3))
    with pytest.raises(ValueError, match="--dayfirst"):
        read(either)
    assert read(either, dayfirst=False)[0].index[1] == pd.Timestamp("2020-01-02")

    rough = "Date,A,B\n" + rows("{t:%F},{a.c},{a.v}.5")
    with pytest.raises(ValueError, match=r"'B' changes by.*--columns"):
        read(rough)
    assert list(read(rough, columns=["A", "B"])[0]) == ["A", "B"]
    with pytest.raises(ValueError, match=r"which is the close.*--columns"):
        read(rows("{t:%F},{a.c},{a.o},{a.h},{a.l}", DAYS[:7]))


def test_a_fault_among_digits_does_not_make_the_dates_a_series():
    for cell in ("", "17O4067200"):
        with pytest.raises(ValueError, match="on line 5, which is not a date"):
            read("t,A\n" + rows("{e},{a.c}").replace(f"{DAYS[3].timestamp():.0f}", cell))


def test_events_may_share_a_date():
    claims = "date,region,loss\n2020-01-03,N,5\n2020-01-03,S,7\n" + rows("{t:%F},N,{x}")
    with pytest.raises(ValueError, match="events=True"):
        jtail.read_table(file(claims), ["loss"])
    assert jtail.read_table(file(claims), ["loss"], events=True)["loss"].tolist()[:2] == [5, 7]
    with pytest.raises(ValueError, match="--keys"):
        read("date,loss\n" + rows("{t:%F},{x}\n{t:%F},{a.c}"), "observations")


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (RAIN, -9999),
        (RAIN, -99),
        (RAIN, -9.9),
        (RAIN, 999.9),
        (RAIN / 5, 99),
        (RAIN - 20, -99.9),
        (A.c, 9999),
        (10 * A.c, -32768),
        (RAIN, 9.96921e36),
    ],
    ids=lambda value: str(value) if np.isscalar(value) else "",
)
def test_codes_are_never_taken_for_data_in_silence(values, code):
    content = "date,x\n" + rows("{t:%F},{z}", z=np.where(np.arange(30) % 13 == 5, code, values))
    with pytest.warns(JtailWarning, match=f"{re.escape(f'{code:g}')} is taken for a missing value"):
        found = jtail.read_table(file(content))
    np.testing.assert_array_equal(found["x"], without(values, 5, 18))
    assert jtail.read_table(file(content), na_values=[code]).equals(found)
    assert jtail.read_table(file(content), na_values=[])["x"].iloc[5] == code


def test_data_that_equal_a_code_stay_data():
    bond = np.r_[np.linspace(98, 99.9, 25).round(2), [99.99] * 5]
    frost = np.r_[RAIN[:-1] - 8, -9.9]
    table = jtail.read_table(file("date,x,y\n" + rows("{t:%F},{j},{z}", j=bond, z=frost)))
    close(table, np.c_[bond, frost])
    gauge = "date,x\n" + rows("{t:%F},{z}", z=["Ice", "T", 0, *RAIN[3:]])
    with pytest.raises(ValueError, match=r"'Ice'.*--na-values"):
        jtail.read_table(file(gauge))
    with pytest.warns(JtailWarning, match="a trace"):
        found = jtail.read_table(file(gauge), na_values=["Ice"])
    np.testing.assert_array_equal(found["x"][:3], [np.nan, 0, 0])


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (1 / 2, "'GBP' falls by 50% on 2020-06-01.*split"),
        (2 / 3, "'GBP' falls by 33% on 2020-06-01"),
        (10, "'GBP' rises 10-fold on 2020-06-01"),
        (1 / 100, "pence among pounds"),
    ],
)
def test_what_cannot_be_a_market_move_is_named_once(prices, factor, message):
    table = prices.loc["2020":"2021", ["USD", "GBP"]].copy()
    table.loc["2020-06":, "GBP"] *= factor
    for call in (jtail.log_returns, lambda table: jtail.read_prices(file(table.to_csv()))):
        with pytest.warns(JtailWarning, match=message) as caught:
            call(table)
        assert len(caught) == 1


def test_crashes_stay_usable_and_gaps_are_named(prices):
    close(jtail.log_returns(prices).loc["2015-01-15", "CHF"], 0.1555, 1e-3)
    crash = prices.loc["2020"].copy()
    crash.loc["2020-06":] *= 2 / 3  # all at once, which no split does
    assert jtail.log_returns(crash).min().max() < -0.39
    for change in (jtail.log_returns, jtail.differences):
        with pytest.warns(JtailWarning, match=r"'USD'.* on 2005-01-03 spans a gap of 4\.0 years"):
            change(prices.drop(prices.loc["2001":"2004"].index))
    with pytest.warns(JtailWarning, match=r"-99\.99 in row 3.*code for a missing value"):
        jtail.risk.variance_covariance(np.r_[RAIN[:3], -99.99, -RAIN])


BOOK = pd.DataFrame({"pd": [0.004, 0.008, 0.002] * 2, "exposure": [100.0, 250, 70, 90, 40, 35]})


def book(header, form, labels="ABCDEF", end=""):
    lines = [form(label, *row) for label, row in zip(labels, BOOK.to_numpy(), strict=True)]
    return file("\n".join([header, *lines, end]))


@pytest.mark.parametrize(
    ("heading", "size"),
    [("PD (percent)", 100), ("pd_pct", 100), ("PD in %", 100), ("PD [bps]", 1e4), ("PD (1y)", 1)],
)
def test_units_in_the_headings_of_loans(heading, size):
    loans = read_loans(
        book(f"id,{heading},EAD (EUR),maturity_months", lambda n, p, e: f"{n},{p * size},{e},18")
    )
    close(loans[["pd", "exposure"]], BOOK)
    close(loans["maturity"], 1.5)


def test_totals_are_no_loans_but_a_borrower_may_be_called_total():
    def line(label, chance, amount):
        subtotal = "\nRetail total,0.005,420" * (label == "C")
        return f"{label},{chance},{amount}{subtotal}"

    labels = ["A", "Total SA", *"CDEF"]
    loans = read_loans(book("name,pd,ead", line, labels, "Subtotal firms,,165\nTotal book,0.1,585"))
    assert list(loans.index) == labels
    with pytest.warns(JtailWarning, match="1 row of totals left out, on line 8"):
        loans = read_loans(
            book("name,pd,ead", lambda *row: "{},{},{}".format(*row), end="Yht,0.1,585")
        )
    close(loans, BOOK)


def test_an_asset_correlation_is_the_square_of_the_loading():
    def loans(heading, cell, **columns):
        rows = book(f"id,pd,ead,{heading}", lambda n, p, e: f"{n},{p},{e},{cell}")
        return read_loans(rows, columns=columns)["loading"]

    close(loans("Asset Correlation (%)", 16), 0.4)
    close(loans("R", 0.16, correlation="R"), 0.4)
    close(loans("asset_corr,loading", "0.16,0.3"), 0.3)
    with pytest.warns(JtailWarning, match="--columns correlation=NAME"):
        close(loans("Rho", 0.16, loading="Rho"), 0.16)
    with pytest.raises(ValueError, match=r"'correlation' has the value 16 .*line 2"):
        loans("Asset correlation", 16)


@pytest.mark.parametrize(
    ("header", "labels", "doubt"),
    [
        ("id,pd,ead", "ABCDEA", "'id' repeats A, but each row defaults"),
        ("Customer No,pd,ead", "778899", "repeats 7, 8, 9"),
        ("Ccy,pd,ead", ["EUR", "JPY"] * 3, "holds EUR, JPY, but 'ead' is summed"),
        ("Ccy,pd,EAD (SEK)", ["EUR", "JPY"] * 3, None),
        ("Currency,pd,ead", ["EUR", "eur"] * 3, None),
        ("Customer type,pd,ead", "AABBCC", None),
    ],
)
def test_shared_borrowers_and_mixed_currencies_are_flagged(header, labels, doubt):
    with pytest.warns(JtailWarning, match=doubt) if doubt else contextlib.nullcontext():
        close(read_loans(book(header, lambda n, p, e: f"{n},{p},{e}", labels)), BOOK)


def test_options_map_the_columns_ratings_and_dates_of_loans():
    def rated():
        grades = {0.004: "BB+", 0.008: "bb-", 0.002: "A"}
        return book(
            "Ref,Rating,Balance,Maturity", lambda n, p, e: f"{n},{grades[p]},{e},2030-01-01"
        )

    columns, ratings = {"exposure": "balance"}, {"BB+": 0.004, "BB-": 0.008, "A": 0.002}
    loans = read_loans(rated(), columns=columns, ratings=ratings, as_of="2026-01-01")
    close(loans, BOOK.assign(maturity=4))
    for options, message in [
        ({"columns": columns}, "need a pd each.*--ratings"),
        ({"ratings": ratings}, "--columns exposure=NAME"),
        ({"columns": columns, "ratings": {"A": 0.1}}, r"'BB\+', 'bb-', first on line 2"),
        ({"columns": columns, "ratings": ratings, "as_of": "2031"}, "line 2 matures"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_loans(rated(), **options)
    with pytest.warns(JtailWarning, match="holds dates.*as_of"):
        assert "maturity" not in read_loans(rated(), columns=columns, ratings=ratings)


STAMPS = ["{t:%F}", "{t:%Y%m%d}", "{e}", "{e}000", "{t:%Y,%m,%d}", "{t:%d,%m,%Y}", "{t:%d %b %Y}"]


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.permutations("ohlcv"),
    st.sampled_from(STAMPS),
    st.sampled_from([1, -1]),
    st.booleans(),
)
def test_bars_in_any_order_and_language_give_their_close(seed, order, stamp, way, headed):
    bars = quotes(seed)
    form = ",".join([stamp, *(f"{{{name}}}" for name in order)])
    header = ",".join(f"qz{j}" for j in range(form.count(",") + 1)) + "\n"
    table, doubts = read(header * headed + rows(form, order=way, **bars))
    assert (list(table.index), doubts) == (list(DAYS), [])
    close(table, bars[["c"]])


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(3, 8), st.sampled_from([0, 0.9, 0.999]))
def test_assets_are_never_taken_for_one_assets_bars(seed, count, correlation):
    """Even if they start level and move as one, as the funds of one index do."""
    rng = np.random.default_rng(seed)
    moves = correlation**0.5 * rng.normal(size=(30, 1))
    moves = moves + (1 - correlation) ** 0.5 * rng.normal(size=(30, count))
    prices = pd.DataFrame(100 * np.exp(0.01 * moves.cumsum(0)), DAYS).add_prefix("s")
    close(read(prices.to_csv())[0], prices)


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.sampled_from([["AA", "BB", "CC"], ["10001", "10002", "7"], ["2J", "10J", "3M"]]),
    st.permutations(["date", "k", "p"]),
    st.sampled_from(["%F", "%Y%m%d"]),
)
def test_a_long_table_gives_back_its_wide_one(seed, keys, order, stamp):
    rng = np.random.default_rng(seed)
    wide = pd.DataFrame(np.c_[A.c, B.c, A.h], DAYS, keys).mask(rng.random((30, 3)) < 0.1)
    long = wide.stack().dropna().rename_axis(["date", "k"]).rename("p").reset_index()
    text = long.sample(frac=1, random_state=seed)[order].to_csv(index=False, date_format=stamp)
    np.testing.assert_array_equal(read(text)[0][keys], wide.dropna(how="all"))


def test_repeats_in_an_ods_file_are_counted_before_they_are_unfolded():
    def book(cell):
        row = f'<table:table-cell table:number-columns-repeated="900" {cell}/>'
        row = f'<table:table-row table:number-rows-repeated="1000000">{row}</table:table-row>'
        return io.BytesIO(ods(CELLS, row))

    close(jtail.read_table(book(""))["AAA"], A.c)  # as LibreOffice ends a sheet
    with pytest.raises(ValueError, match="it is too large"):
        jtail.read_table(book('office:value-type="float" office:value="1"'))


@settings(max_examples=1000)
@given(st.sampled_from(list(SAMPLES)), EDITS)
def test_any_edit_gives_a_table_or_a_clear_error(name, edits):
    content = file(SAMPLES[name].content).read()
    for share, piece, dropped in edits:
        place = int(share**3 * len(content))  # mostly near the header
        content = content[:place] + piece + content[place + dropped :]
    try:
        table = read(content, SAMPLES[name].purpose)[0]
        outcome = set(map(str, table.dtypes)) == {"float64"} and table.columns.is_unique
    except ValueError as error:
        outcome = re.match(r"acme\.csv: (it|column|line|two|the) ?", str(error))
    assert outcome
