"""Small made-up files in the layouts that data providers use, each with what it should give."""

import io
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import xlwt
from hypothesis import strategies as st

DAYS = pd.bdate_range("2023-01-02", periods=30)
MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
HOURS = pd.date_range("2023-01-31", periods=30, freq="h")


def quotes(seed, rows=30, level=100.0):
    """One asset's daily bars, from a walk of eight steps a day."""
    rng = np.random.default_rng(seed)
    walk = level * np.exp(np.cumsum(rng.normal(0, 0.005, 8 * rows))).reshape(rows, 8)
    bars = {"o": walk[:, 0], "h": walk.max(1), "l": walk.min(1), "c": walk[:, -1]}
    return pd.DataFrame(bars).round(2).assign(v=rng.lognormal(13, 0.6, rows).astype(int))


A, B = quotes(1), quotes(2, level=40)
RETURNS = np.random.default_rng(3).normal(0, 1, (2, 30)).round(2)
RAIN = np.random.default_rng(4).exponential(5, 30).round(1)


def rows(form, dates=DAYS, order=1, **more):
    """A line for each date t, in which a and b are the two assets' bars."""
    more = {"r": RETURNS[0], "s": RETURNS[1], "x": RAIN} | more
    lines = [
        form.format(t=t, k=k, a=a, b=b, e=int(t.timestamp()), **{n: v[k] for n, v in more.items()})
        for k, (t, a, b) in enumerate(zip(dates, A.itertuples(), B.itertuples(), strict=False))
    ]
    return "".join(f"{line}\n" for line in lines[::order])


def zipped(**parts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def xls(table, mac=False, dated=True):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = mac
    sheet, style = (
        book.add_sheet("prices"),
        xlwt.easyxf(num_format_str="YYYY-MM-DD" if dated else "0"),
    )
    for i, row in enumerate(table):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[style] * hasattr(cell, "year"))
    book.save(buffer)
    return buffer.getvalue()


def ods(table, after=""):
    def cell(value):
        if hasattr(value, "year"):
            return f'<table:table-cell office:value-type="date" office:date-value="{value:%F}"/>'
        if isinstance(value, str):
            text = f"<text:p>{escape(value)}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in table)
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "manifest")
    )
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet><table:table"
        f' table:name="prices">{body}{after}</table:table></office:spreadsheet>'
        "</office:body></office:document-content>"
    )
    parts = {"content.xml": content, "META-INF/manifest.xml": f"<manifest:manifest {spaces}/>"}
    return zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **parts)


class Sample(NamedTuple):
    content: str | bytes
    series: dict  # by name; the file is called "acme"
    dates: pd.DatetimeIndex = DAYS
    purpose: str = "prices"
    warning: str | None = None


def without(values, *places):
    return np.where(np.isin(np.arange(len(values)), places), np.nan, values)


BARS = "{a.o},{a.h},{a.l},{a.c}"
PAIR = "{t:%F},{a.c},{b.c}"
ONE, BOTH = {"acme": A.c}, {"AAA": A.c, "BBB": B.c}
CELLS = [["Date", "AAA", "BBB"], *zip(DAYS.to_pydatetime(), A.c, B.c, strict=True)]
ADJUSTED = (A.c * np.where(np.arange(30) < 12, 0.98, 1)).round(4)
SHUT = DAYS.delete([4, 9])

QUOTES = {
    "english": Sample("Date,Open,High,Low,Close,Volume\n" + rows("{t:%F}," + BARS + ",{a.v}"), ONE),
    "adjusted": Sample(
        "Date,Open,High,Low,Close,Adj Close\n" + rows("{t:%F}," + BARS + ",{j}", j=ADJUSTED),
        {"acme": ADJUSTED},
    ),
    "adjusted, no header": Sample(
        rows("{t:%F}," + BARS + ",{j},{a.v}", j=ADJUSTED), {"acme": ADJUSTED}
    ),
    "close first, in dollars": Sample(
        "Date,Close/Last,Volume,Open,High,Low\n"
        + rows("{t:%m/%d/%Y},${a.c},{a.v},${a.o},${a.h},${a.l}", order=-1),
        ONE,
    ),
    "german": Sample(
        "Datum;Erster;Hoch;Tief;Schlusskurs;Stuecke\n"
        + rows("{t:%F};{a.o};{a.h};{a.l};{a.c};{a.v}").replace(".", ","),
        ONE,
    ),
    "finnish, close first and newest first": Sample(
        "Päivä,Päätös,Avaus,Ylin,Alin,Vaihto\n"
        + rows("{t:%F},{a.c},{a.o},{a.h},{a.l},{a.v}", order=-1),
        ONE,
    ),
    "finnish, with no open": Sample(
        "Päivä,Ylin,Alin,Päätös\n" + rows("{t:%F},{a.h},{a.l},{a.c}"), ONE
    ),
    "japanese": Sample(
        ("日付,始値,高値,安値,終値\n" + rows("{t:%Y/%m/%d}," + BARS)).encode("cp932"), ONE
    ),
    "short volumes": Sample(
        "Date,Price,Open,High,Low,Vol.,Change %\n"
        + rows("{t:%F},{a.c},{a.o},{a.h},{a.l},{x}M,{r}%"),
        ONE,
    ),
    "numbered headings": Sample(
        "date,1. open,2. high,3. low,4. close\n" + rows("{t:%F}," + BARS), ONE
    ),
    "angle brackets": Sample(
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>,<OPENINT>\n"
        + rows("X.US,D,{t:%Y%m%d},000000," + BARS + ",{a.v},0"),
        ONE,
    ),
    "previous close": Sample(
        "Date,Series,Prev Close,Open Price,High Price,Low Price,Last Price,Close Price,Turnover\n"
        + rows("{t:%d-%b-%Y},EQ,{a.o}," + BARS + ",{a.c},{a.v}.5"),
        ONE,
    ),
    "no header, with a time": Sample(rows("{t:%Y.%m.%d},00:00," + BARS + ",{a.v}"), ONE),
    "no header, in milliseconds": Sample(
        rows(
            "{e}000," + BARS + ",{x},{z},{a.v}.1,0",
            z=[f"{t.timestamp() + 86399:.0f}999" for t in DAYS],
        ),
        ONE,
    ),
    "no header, low first": Sample(rows("{e},{a.l},{a.h},{a.o},{a.c},{x}", order=-1), ONE),
    "no header, packed time": Sample(
        rows("{t:%Y%m%d %H%M%S};{a.o};{a.h};{a.l};{a.c};0", HOURS), ONE, HOURS
    ),
    "counter and code": Sample(
        ",ts_code,trade_date,open,high,low,close,pre_close,pct_chg\n"
        + rows("{k},000001.SZ,{t:%Y%m%d}," + BARS + ",{a.o},{r}", order=-1),
        ONE,
    ),
    "close and volume": Sample("Date,Close,Volume\n" + rows("{t:%F},{a.c},{a.v}"), {"Close": A.c}),
    "price and size": Sample(
        "snapped_at,price,market_cap,total_volume\n"
        + rows("{t:%F} 00:00:00 UTC,{a.c},{a.c}e7,{a.v}.2"),
        {"price": A.c},
    ),
    "volume in another language": Sample(
        "Päivä,Hinta,Vaihto\n" + rows("{t:%F},{a.c},{a.v}"), {"Hinta": A.c}, warning="a volume"
    ),
    "price and return": Sample(
        "PERMNO,date,PRC,VOL,RET,SHROUT\n" + rows("10001,{t:%Y%m%d},{a.c},{a.v},{r},5000"),
        {"PRC": A.c},
    ),
    "return and price": Sample(
        "PERMNO,date,PRC,VOL,RET\n" + rows("10001,{t:%Y%m%d},{a.c},{a.v},{r}"),
        {"RET": RETURNS[0]},
        purpose="returns",
    ),
    "two assets in flat headings": Sample(
        "Index,AAA.Open,AAA.High,AAA.Low,AAA.Close,AAA.Volume,BBB.Open,BBB.High,BBB.Low,BBB.Close\n"
        + rows("{t:%F}," + BARS + ",{a.v},{b.o},{b.h},{b.l},{b.c}"),
        BOTH,
    ),
    "tickers that are words": Sample(
        "Date,LOW,CLOSE,Low Vol,Max\n" + rows("{t:%F},{a.c},{b.c},{j},{z}", j=3 * B.h, z=5 * A.h),
        {"LOW": A.c, "CLOSE": B.c, "Low Vol": 3 * B.h, "Max": 5 * A.h},
    ),
    "four assets in order": Sample(
        "Date,W,X,Y,Z\n" + rows("{t:%F},{a.c},{j},{b.c},{z}", j=2 * A.c, z=quotes(5, level=70).c),
        {"W": A.c, "X": 2 * A.c, "Y": B.c, "Z": quotes(5, level=70).c},
    ),
}

DATES = {
    "months": Sample(",AAA,BBB\n" + rows("{t:%Y%m},{a.c},{b.c}", MONTHS), BOTH, MONTHS),
    "months, last": Sample("AAA,BBB,z\n" + rows("{a.c},{b.c},{t:%Y%m}", MONTHS), BOTH, MONTHS),
    "seconds": Sample("timestamp,AAA,BBB\n" + rows("{e},{a.c},{b.c}"), BOTH),
    "milliseconds, newest first": Sample(
        "AAA,t,BBB\n" + rows("{a.c},{e}000,{b.c}", order=-1), BOTH
    ),
    "nanoseconds": Sample("ts,AAA,BBB\n" + rows("{e}000000000,{a.c},{b.c}"), BOTH),
    "seconds beside dates": Sample("unix,date,AAA,BBB\n" + rows("{e}," + PAIR), BOTH),
    "packed hours": Sample(
        "STATIONS_ID;MESS_DATUM;AAA;BBB;eor\n" + rows("44;{t:%Y%m%d%H};{a.c};{b.c};eor", HOURS),
        BOTH,
        HOURS,
    ),
    "parts to the hour": Sample(
        "YEAR,MO,DY,HR,AAA,BBB\n" + rows("{t:%Y,%m,%d,%H},{a.c},{b.c}", HOURS), BOTH, HOURS
    ),
    "parts in German": Sample("Tag;Monat;Jahr;AAA;BBB\n" + rows("{t:%d;%m;%Y};{a.c};{b.c}"), BOTH),
    "parts in Finnish": Sample(
        "Vuosi,Kk,Pv,Klo,AAA,BBB\n" + rows("{t:%Y,%m,%d,%H:%M},{a.c},{b.c}", HOURS), BOTH, HOURS
    ),
    "day of the year": Sample("YEAR,DOY,AAA,BBB\n" + rows("{t:%Y,%j},{a.c},{b.c}"), BOTH),
    "month names": Sample(
        "Year,Month,AAA,BBB\n" + rows("{t:%Y,%b},{a.c},{b.c}", MONTHS), BOTH, MONTHS
    ),
    "date and hour": Sample(
        "Date,Hour,AAA,BBB\n" + rows("{t:%F,%H},{a.c},{b.c}", HOURS), BOTH, HOURS
    ),
    "date and its parts": Sample(
        "Date,Year,Month,Day,AAA,BBB\n" + rows("{t:%F,%Y,%m,%d},{a.c},{b.c}"), BOTH
    ),
    "parts, no header": Sample(rows("{t:%m %d %Y} {a.c} {b.c}"), {"x0": A.c, "x1": B.c}),
    "hours, no header": Sample(rows("{t:%Y,%m,%d,%H},{a.c}", HOURS), {"x0": A.c}, HOURS),
    "years under any heading": Sample(
        "Vuosi,AAA,BBB\n" + rows("{n},{a.c},{b.c}", n=range(1990, 2020)), BOTH, range(1990, 2020)
    ),
    "digits in groups": Sample(
        "AAA;Date;BBB\n" + rows("{a.c};{n:,};{b.c}", n=DAYS.strftime("%Y%m%d").astype(int)), BOTH
    ),
    "a constant date first": Sample(
        "realtime_start,date,AAA,BBB\n" + rows("2024-05-01," + PAIR), BOTH
    ),
    "lost format": Sample(
        "Date,AAA,BBB\n"
        + rows(
            "{d},{a.c},{b.c}",
            d=[*DAYS[:9].strftime("%F"), *(DAYS[9:] - pd.Timestamp("1899-12-30")).days],
        ),
        BOTH,
    ),
    "1904": Sample(xls(CELLS, mac=True), BOTH),
    "1904, unformatted": Sample(xls(CELLS, mac=True, dated=False), BOTH),
    "dates for each series": Sample(
        "Date,AAA,Date,BBB\n"
        + rows(
            "{t:%F},{a.c},{d},{z}", d=[*SHUT.strftime("%F"), "", ""], z=[*B.c.drop([4, 9]), "", ""]
        ),
        {"AAA": A.c, "BBB": without(B.c, 4, 9)},
    ),
    "dates for each series, the first shorter": Sample(
        "BBB,,,AAA,\nDate,PX_LAST,,Date,PX_LAST\n"
        + rows(
            "{d},{z},,{t:%F},{a.c}", d=[*SHUT.strftime("%F"), "", ""], z=[*B.c.drop([4, 9]), "", ""]
        ),
        {"BBB": without(B.c, 4, 9), "AAA": A.c},
    ),
    "a settlement date": Sample(
        "Date,AAA,Settlement date,BBB\n" + rows("{t:%F},{a.c},{d:%F},{b.c}", d=DAYS.shift(2)), BOTH
    ),
}

LONG = {
    "keys of digits": Sample(
        "PERMNO,date,PRC\n" + rows("10001,{t:%Y%m%d},{a.c}") + rows("93436,{t:%Y%m%d},{b.c}"),
        {"10001": A.c, "93436": B.c},
    ),
    "keys with no telling heading": Sample(
        "date,k,p\n" + rows("{t:%F},7,{a.c}\n{t:%F},8,{b.c}"), {"7": A.c, "8": B.c}
    ),
    "two keys": Sample(
        "Date,D0,D1,Value\n"
        + rows("{t:%F},M,2J,{a.c}\n{t:%F},M,5J,{a.o}\n{t:%F},N,2J,{b.c}\n{t:%F},N,5J,{b.o}"),
        {"M 2J": A.c, "M 5J": A.o, "N 2J": B.c, "N 5J": B.o},
    ),
    "quotes": Sample(
        "date,open,high,low,close,volume,Name\n"
        + rows("{t:%F}," + BARS + ",{a.v},AAA")
        + rows("{t:%F},{b.o},{b.h},{b.l},{b.c},{b.v},BBB"),
        BOTH,
    ),
    "price and volume": Sample(
        "ticker,day,price,vol\n" + rows("AAA,{t:%F},{a.c},{a.v}\nBBB,{t:%F},{b.c},{b.v}"), BOTH
    ),
    "a price among other numbers": Sample(
        "PERMNO,date,PRC,SHROUT,vwretd\n" + rows("7,{t:%F},{a.c},9,{r}\n8,{t:%F},{b.c},5,{r}"),
        {"7": A.c, "8": B.c},
    ),
    "keys in two spellings": Sample(
        "date,k,p\n" + rows("{t:%F},AAA,{a.c}\n{t:%F},BBB,{b.c}").replace("AAA", "aaa", 1), BOTH
    ),
    "fields in rows": Sample(
        "date,ticker,field,value\n"
        + rows("{t:%F},AAA,open,{a.o}\n{t:%F},AAA,close,{a.c}\n{t:%F},AAA,volume,{a.v}")
        + rows("{t:%F},BBB,open,{b.o}\n{t:%F},BBB,close,{b.c}\n{t:%F},BBB,volume,{b.v}"),
        BOTH,
    ),
    "two values at each station": Sample(
        "station,lat,date,level,rain\n"
        + rows("01,51.5,{t:%F},{a.c},{x}\n02,48.1,{t:%F},{b.c},{r}"),
        {"01 level": A.c, "01 rain": RAIN, "02 level": B.c, "02 rain": RETURNS[0]},
        purpose="observations",
    ),
    "a letter for a missing value": Sample(
        "PERMNO,date,RET\n"
        + rows("1,{t:%Y%m%d},{r}")
        + rows("2,{t:%Y%m%d},{z}", z=["C", *RETURNS[1, 1:]]),
        {"1": RETURNS[0], "2": without(RETURNS[1], 0)},
        purpose="returns",
        warning="C among the numbers of 2",
    ),
    "fields over tickers": Sample(
        ",Close,Close,Volume,Volume\n,AAA,BBB,AAA,BBB\nDate,,,,\n" + rows(PAIR + ",{a.v},{b.v}"),
        BOTH,
    ),
    "tickers over fields, merged": Sample(
        "Ticker,AAA,,BBB,\nPrice,Open,Close,Open,Close\nDate,,,,\n"
        + rows("{t:%F},{a.o},{a.c},{b.o},{b.c}"),
        BOTH,
    ),
    "one field under its tickers": Sample(
        ",AAA,BBB\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n" + rows(PAIR), BOTH
    ),
}

FLOW = {"flow": RAIN}
AROUND = {
    "long comments and widths": Sample(
        '# a note, 12, 1950, with one " in it\n' * 90
        + "agency_cd\tsite_no\tdatetime\tflow\tflow_cd\n5s\t15s\t20d\t14n\t10s\n"
        + rows("USGS\t0100\t{t:%F}\t{x}\t{z}", z=["A", "A:e", "P"] * 10),
        FLOW,
        purpose="observations",
    ),
    "header in a comment, with units": Sample(
        "#YY  MM DD hh mm flow\n#yr  mo dy hr mn m\n" + rows("{t:%Y %m %d %H} 00  {x}", HOURS),
        FLOW,
        HOURS,
        "observations",
    ),
    "prose above spaces": Sample(
        "Gauge 12, 1950\nValues are provisional\n\nyear month day flow\n"
        + rows("{t:%Y %m %d} {x}"),
        FLOW,
        purpose="observations",
    ),
    "flags": Sample(
        "Date, flow, Sigma, I, Days measured, Quality\n"
        + rows("{t:%F},{x},0.00{k},{z},{j},{z}0", z=[0, 0, 1] * 10, j=[1] * 28 + [2, 3]),
        FLOW,
        purpose="observations",
    ),
    "a flag for each series": Sample(
        "date,ind,flow,ind,level\n" + rows("{t:%F},{z},{x},{z},{a.c}", z=[0, 4, 2] * 10),
        FLOW | {"level": A.c},
        purpose="observations",
    ),
    "amounts are observations": Sample(
        "date,Amount,Volume\n" + rows("{t:%F},{a.v},{b.v}"),
        {"Amount": A.v, "Volume": B.v},
        purpose="observations",
    ),
    "details and no header": Sample(
        "file,timestamp,2024-01-10\nstation,id,39001\ndata,units,m3/s\n" + rows("{t:%F},{x}"),
        {"x0": RAIN},
        purpose="observations",
    ),
    "a numbered claim": Sample(
        "claim_id,date,flow\n" + rows("{a.v},{t:%F},{x}"), FLOW, purpose="observations"
    ),
    "rows that describe": Sample(
        "Name,AAA,BBB\nCode,A(PI),B(PI)\nCURRENCY,U$,E\n" + rows(PAIR), BOTH
    ),
    "rows with numbers that describe": Sample(
        ",AAA,AAA_FLAGS\n,A made-up rate,\nDecimals,4,\nlast update,2024-01-05 10:00,\n"
        + rows("{t:%F},{a.c},"),
        {"AAA": A.c},
    ),
    "a rule under the header": Sample(
        "Date AAA BBB\n---- --- ---\n" + rows("{t:%F} {a.c} {b.c}"), BOTH
    ),
    "a second table": Sample(
        "Monthly\n,AAA,BBB\n"
        + rows("{t:%Y%m},{a.c},{b.c}", MONTHS)
        + "\nAnnual\n,AAA,BBB\n2020,1.5,2\n2021,3,4\n",
        BOTH,
        MONTHS,
        warning="another table starts on line 34",
    ),
    "a second table of another width": Sample(
        "Date,AAA,BBB\n" + rows(PAIR) + "\nEx date,Dividend\n2023-01-05,0.5\n2023-02-01,0.5\n",
        BOTH,
        warning="another table",
    ),
    "files end to end": Sample(
        "Date,AAA,BBB\n" + rows(PAIR).replace("2023-01-17", "Date,AAA,BBB\n2023-01-17"), BOTH
    ),
    "figures beside it": Sample(
        "Date,AAA,BBB,,,\n" + rows(PAIR + ",,{z}", z=[",", "Mean,1.5", "SD,0.2"] + [","] * 27), BOTH
    ),
    "headed figures beside it": Sample(
        "Date,AAA,BBB,,Statistic,Value\n"
        + rows(PAIR + ",,{z}", z=["Mean,1.5", "SD,0.2"] + [","] * 28),
        BOTH,
    ),
    "an empty column within it": Sample("Date,AAA,,BBB\n" + rows("{t:%F},{a.c},,{b.c}"), BOTH),
    "row names with no heading": Sample('"AAA" "BBB"\n' + rows('"{t:%F}" {a.c} {b.c}'), BOTH),
    "row numbers with no heading": Sample(
        '"Date" "AAA" "BBB"\n' + rows('"{n}" {t:%F} {a.c} {b.c}', n=range(1, 31)), BOTH
    ),
    "a Mac's zip": Sample(
        zipped(
            **{
                "data/": "",
                "data/p.csv": "Date,AAA,BBB\n" + rows(PAIR),
                "__MACOSX/data/._p.csv": "\0",
                "data/.DS_Store": "\0",
            }
        ),
        BOTH,
    ),
    "xls": Sample(xls(CELLS), BOTH),
    "ods": Sample(ods(CELLS), BOTH),
    "a workbook in a zip": Sample(zipped(**{"p.ods": ods(CELLS), "README.txt": "Prices"}), BOTH),
}

SAMPLES = QUOTES | DATES | LONG | AROUND


# Changes to a file: how far into it, the bytes put in, and the number of bytes taken out.
_PIECES = st.text('0123456789,;-./:\n"%eA# \t', max_size=5).map(str.encode) | st.binary(max_size=3)
EDITS = st.lists(st.tuples(st.floats(0, 1), _PIECES, st.integers(0, 20)), min_size=1, max_size=3)
