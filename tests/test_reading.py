import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jtail

from samples import EDITS
from support import close

CLEAN = "date,A,B\n2024-01-12,1.5,10\n2024-01-13,1.25,11\n2024-01-14,2,12.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
TABLE = pd.DataFrame(
    {"A": [1.5, 1.25, 2], "B": [10, 11, 12.5]}, pd.date_range("2024-01-12", periods=3)
)


def read(content, **options):
    return jtail.read_table(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def dated(form):
    return re.sub(r"2024-01-(\d\d)", form, CLEAN)


def repacked(archive, pattern, replacement):
    """With each part edited, and no dates on the parts."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            part = re.sub(pattern, replacement, source.read(name))
            target.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def workbook(**sheets):
    """Without the time of writing: the seeded edits need the same bytes in every run."""
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        for name, table in sheets.items():
            table.to_excel(writer, sheet_name=name, startrow=2, startcol=1)
    return repacked(buffer.getvalue(), rb"[\d-]{10}T[\d:]{8}Z", b"2024-01-15T00:00:00Z")


FORMS = {
    "clean": CLEAN,
    "marked": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "unmarked utf-16": CLEAN.encode("utf-16-be"),
    "code page": ("Kurse für 2024\n" + EUROPEAN.replace(";10", ";10 €")).encode("cp1252"),
    "empty rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "trailing commas": CLEAN.replace("\n", ",\r"),
    "padded": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>" ', CLEAN),
    "semicolons": EUROPEAN,
    "hint": "sep=|\n" + CLEAN.replace(",", "|"),
    "tabs": EUROPEAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "dollars": re.sub(r",(?=\d)", ",$", CLEAN),
    "percent": CLEAN.replace("1.5", "150%").replace("1.25", "125 %").replace(",2,", ",200%,"),
    "titles": (
        f"Prices, daily, in euros\nAs of,2024-02-01\n\n{CLEAN}\nTotal,4.75,33.5\nSource: us, 2024\n"
    ),
    "units": CLEAN.replace("B\n", "B\n,EUR,USD\n"),
    "compact": dated(r"202401\1"),
    "zones": dated(r"2024-01-\1T00:00:00-05:00"),
    "day first": dated(r"\1.01.2024"),
    "month first": dated(r"1/\1/24 12:00 AM"),
    "month names": dated(r'"Jan \1th, 2024"'),
    "short names": dated(r"\1-JAN-24"),
    "french": dated(r"\1 janv. 2024"),
    "excel": dated(lambda found: str(45291 + int(found[1]))),
    "split dates": dated(r"2024,1,\1").replace("date", "Year,Month,Day"),
    "newest first": 'A,date,B\n2,2024-01-14,"12.5"\n1.25,2024-01-13,11\n1.5,2024-01-12,1e1\n',
    "fred": CLEAN.replace("date", "observation_date"),
    "ecb portal": dated(r"2024-01-\1,\1 Jan 2024").replace("date", "DATE,TIME PERIOD"),
    "ecb long": (
        TABLE.stack()
        .rename_axis(["TIME_PERIOD", "CURRENCY"])
        .to_frame("OBS_VALUE")
        .assign(FREQ="D", DECIMALS=4)
        .to_csv()
    ),
    "yfinance": (
        pd.concat({"Close": TABLE, "Open": 2 * TABLE}, axis=1, names=["Price", "Ticker"])
        .rename_axis("Date")
        .to_csv()
    ),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "workbook": workbook(notes=pd.DataFrame({"about": ["prices"]}), prices=TABLE),
    "parquet": TABLE.to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(form):
    table = read(FORMS[form])
    assert table.to_dict("list") == TABLE.to_dict("list")
    assert list(table.index) == list(TABLE.index)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,000", "(3.5)"], [1234.5, 2000, -3.5]),
        (["1.234,5", "2.000", "3,5-"], [1234.5, 2000, -3.5]),
        (["1\u00a0234,5", "\u22122,5"], [1234.5, -2.5]),
        (["CHF 1'234.5", "CHF -2"], [1234.5, -2]),
        (["1,23,456.5", "0.125"], [123456.5, 0.125]),
        (["0,125", "1,234"], [0.125, 1.234]),
    ],
)
def test_numbers(cells, values):
    rows = [f"{2000 + j};{cell}" for j, cell in enumerate(cells)]
    assert read("\n".join(["Year;A", *rows]))["A"].tolist() == values


def test_labels_of_rows_are_never_taken_for_a_series():
    assert list(read(",A,B\n0,1,2\n1,3,4\n").columns) == ["A", "B"]
    assert list(read("Year,A\n2000,3\n1999,1\n").index) == [1999, 2000]
    assert read("Index,A\n105,1\n101,2\n103,3\n")["Index"].tolist() == [105, 101, 103]
    assert read("rain\n0\n2,5\n")["rain"].tolist() == [0, 2.5]


def test_missing_values():
    text = CLEAN + "2024-01-15,.,1\n2024-01-16,#N/A,NA\n2024-01-17\n"
    assert read(text).isna().sum().tolist() == [3, 2]
    with pytest.warns(jtail.JtailWarning, match="3 rows of 6 had a missing value"):
        assert read(text, missing="drop").equals(read(CLEAN))


def test_options_settle_what_is_ambiguous(monkeypatch):
    text = "date;Zürich AG\n01/02/2024;1,234\n02/02/2024;5\n"
    with pytest.raises(ValueError, match=r"line 2.*--dayfirst"):
        read(text)
    with pytest.raises(ValueError, match=r"1234 or 1\.234.*--decimal"):
        read(text, dayfirst=True)
    table = read(text, columns=["zurich_ag"], dayfirst=False, decimal=",")
    assert table.to_dict()["Zürich AG"][pd.Timestamp("2024-01-02")] == 1.234
    both = workbook(one=TABLE, Two=2 * TABLE)
    with pytest.warns(jtail.JtailWarning, match="--sheet"):
        close(read(both), TABLE)
    close(read(both, sheet="two"), 2 * TABLE)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(FORMS["utf-16"])))
    close(jtail.read_table("-"), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "too few rows"),
        (CLEAN.replace("1.25", '"1,25"'), "'A' holds '1,2?5'|'A' holds '1.5'"),
        (CLEAN.replace("1.25", "1,25"), "line 3 has 4 cells"),
        (CLEAN.replace("1.5", "n.v.t"), "'A' holds 'n.v.t' on line 2"),
        (CLEAN.replace("12.5", "closed"), "'B' holds 'closed' on line 4"),
        (CLEAN.replace("1.25", "1.25%"), "one unit"),
        (CLEAN.replace("1.25", '"1.25'), "line 3 is not valid CSV"),
        (CLEAN.replace("2024-01-13", "13/01/2024"), "line 3.*one way"),
        (CLEAN.replace("01-14", "02-30"), "line 4, which is not a date"),
        (CLEAN.replace("2024-01-14", ""), "line 4, which is not a date"),
        (CLEAN.replace("01-13", "01-12"), "2024-01-12 is repeated on line 3"),
        (CLEAN[:-6], "line 4 has 2 cells"),
        (CLEAN.replace("B", "A"), "two columns are named 'A'"),
        ('A,B\n1.234,1\n1.567,1\n"1,25",1\n', "line 4"),
        ("A;B\n1.234;1\n987;1\n", "--decimal"),
        ("rain\n#DIV/0!\n1\n2\n", "'rain' holds '#DIV/0!' on line 2"),
        ("1,2\n3,4\n", "first row holds data"),
        ("a," * 20_000 + "\n1", "limit is 10,000"),
        pytest.param(FORMS["workbook"][:900], "damaged", id="cut workbook"),
        pytest.param(
            FORMS["parquet"].replace(b'"columns":', b'"columns";'),
            "damaged Parquet file",
            id="broken parquet",
        ),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_files_that_are_refused(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_workbook_is_called_damaged_only_if_it_is():
    broken = repacked(FORMS["workbook"], rb"<v>1\.25<", b"<v>1.2x<")
    with pytest.raises(ValueError, match=r"^the file: it is a damaged workbook"):
        read(broken)
    with pytest.raises(ValueError, match=r"^the file: it has no sheet 'rates'"):
        read(FORMS["workbook"], sheet="rates")


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(2**29)
    with pytest.raises(ValueError, match=r"huge\.csv: it is too large"):
        jtail.read_table(tmp_path / "huge.csv")


@settings(max_examples=1500)
@given(st.sampled_from(list(FORMS)), EDITS)
@pytest.mark.filterwarnings("ignore::jtail.JtailWarning")
def test_any_edit_gives_a_table_or_a_clear_error(form, edits):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for share, piece, dropped in edits:
        place = int(share * len(content))
        content = content[:place] + piece + content[place + dropped :]
    try:
        table = read(content)
        outcome = set(map(str, table.dtypes)) == {"float64"} and table.index.is_unique
    except ValueError as error:
        outcome = re.match("the file: (it|column|line|two|the) ?", str(error))
    assert outcome


def test_log_returns_keep_the_form_of_the_prices(prices):
    close(jtail.log_returns(prices), np.log(prices).diff().iloc[1:], 0, 1e-14)
    assert jtail.log_returns(prices).index.equals(prices.index[1:])
    assert jtail.log_returns(prices["USD"]).name == "USD"
    found = jtail.log_returns([1, 1 + 2**-40, 1e300, 1e-300])
    assert isinstance(found, np.ndarray)
    close(found, [np.log1p(2**-40), 300 * np.log(10), -600 * np.log(10)], 1e-14)
    close(prices.loc["1999-01-04", "USD"], 1 / 1.1789)
