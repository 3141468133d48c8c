"""What headings mean. Words are written as `words_of` gives them, and a phrase without spaces."""

import functools
import re
import unicodedata

Vocabulary = frozenset[str] | set[str]


@functools.lru_cache(maxsize=4096)
def words_of(heading: str) -> tuple[str, ...]:
    """A heading's words in plain lower case: "adjClose" and "Adj. Close" give ("adj", "close")."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).replace("%", " pct ")
    letters = unicodedata.normalize("NFKD", spaced.casefold().replace("\u0131", "i"))
    plain = "".join(c for c in letters if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W_]+", plain))


def vocabulary(text: str) -> frozenset[str]:
    return frozenset("".join(words_of(word)) for word in text.split())


def without_units(heading: str) -> str:
    """The heading without what stands in brackets, unless that is all there is."""
    return re.sub(r"\(.*?\)|\[.*?\]", " ", heading).strip() or heading


def is_one_of(heading: str, words: Vocabulary) -> bool:
    """Whether the whole heading is such a word."""
    return "".join(words_of(without_units(heading))) in words


def split_off(heading: str, words: Vocabulary) -> tuple[bool, tuple[str, ...]]:
    """Whether the heading holds such a word or phrase, and its other words."""
    own, rest, k = words_of(heading), [], 0
    while k < len(own):
        length = next((n for n in (4, 3, 2, 1) if "".join(own[k : k + n]) in words), 0)
        rest += [] if length else [own[k]]
        k += length or 1
    return len(rest) < len(own), tuple(rest)


def mentions(heading: str, words: Vocabulary) -> bool:
    return split_off(heading, words)[0]


DATE = vocabulary(
    "date dates datetime datum fecha data observationdate tradedate tradingday dato tarih"
    " дата 日期 交易日期 日付 날짜"
)
YEAR = vocabulary("year jahr annee ano anno jaar wateryear")
# A column of numbers under one of these labels the rows.
LABEL = DATE | YEAR | vocabulary("day index time timestamp timeperiod")
TIME = DATE | vocabulary(
    "time timestamp ts dt tm epoch unix period month monat day yearmonth yearmon ym yyyymm yyyymmdd"
    " caldt datadate zeit uhrzeit heure hora время 时间"
)
# Dates that say something of a row, and are not the dates of the values beside them.
OTHER_DATE = vocabulary(
    "settlement settle expiry expiration expires maturity payment paid report reported end until to"
    " due delivery ex record issue updated published release realtime asof"
)
PARTS = {
    "year": YEAR - {"wateryear"} | vocabulary("yr yy yyyy y an rok год 年"),
    "quarter": vocabulary("quarter qtr quartal trimestre"),
    "month": vocabulary("month mo mon mm mn mth m monat mois mes mese maand месяц 月"),
    "day": vocabulary("day dy dd da d tag jour dia giorno dag день 日"),
    "day of the year": vocabulary("doy dayofyear yday jday julianday"),
    "hour": vocabulary("hour hr hh h hrs hourending stunde heure hora ora uur time hhmm hhmmss"),
    "minute": vocabulary("minute min mm mn mi minuto"),
}

# Columns that say whose row it is. Those of `SUBJECT` name an asset or a place.
SUBJECT = vocabulary(
    "ticker tickers symbol symbols tic ric isin cusip sedol wkn permno permco gvkey security asset"
    " instrument station stn site gauge stations"
)
KEY = SUBJECT | vocabulary(
    "id no nr num number code cd key currency name series latitude longitude lat lon"
)
FLAG = vocabulary(
    "flag flags quality qc qa qn qualifier status code cd ind indicator sigma stdev stderr"
    " uncertainty attributes remark remarks comment comments note notes censored"
)

OPEN = vocabulary(
    "open opening openprc eroffnung erster eroffnungskurs ouverture ouv apertura abertura otwarcie"
    " acilis откр открытие 开盘 开盘价 開盤價 始値 시가"
)
HIGH = vocabulary(
    "high max maximum askhi hoch hochstkurs tageshoch haut maximo maxima massimo hoog najwyzszy"
    " yuksek макс максимум 最高 最高价 最高價 高値 고가"
)
LOW = vocabulary(
    "low min minimum bidlo tief tiefstkurs tagestief bas minimo minima laag najnizszy dusuk мин"
    " минимум 最低 最低价 最低價 安値 저가"
)
ADJUSTED = vocabulary("adj adjusted adjclose adjustedclose ajustado ajuste bereinigt 調整後終値")
CLOSE = vocabulary(
    "close closing schluss schlusskurs cloture clot fermeture cierre chiusura fechamento slot"
    " slotkoers zamkniecie kapanis закрытие 收盘 收盘价 收盤價 終値 종가"
)
LAST = vocabulary("last settle settlement mid zuletzt letzter dernier ultimo ostatnio simdi")
PRICE = vocabulary("price prc px kurs cours precio prezzo preco prix koers nav цена")
OTHER_QUOTE = vocabulary(
    "prev pre previous preclose prevclose bid ask vwap wap average avg 前收盘 前收盘价"
)
VALUE = vocabulary("obsvalue value wert valeur valor valore")

VOLUME = vocabulary(
    "volume volumen wolumen volumi volumefrom volumeto turnover umsatz obrot hacim marketcap"
    " marketcapitalization mktcap shrout sharesoutstanding openinterest openint trades dividend"
    " dividends stocksplits объем 成交量 成交额 成交金额 出来高 거래량"
)
# These may also be part of an asset's name, as in "Low Vol", so the values must agree.
MAYBE_VOLUME = vocabulary("vol amount qty quantity shares stucke count")
CHANGE = vocabulary("change chg pctchg ret retx return returns rendite variation var 涨跌幅 涨跌额")

# The first cell of a row that describes each series, and of one that names each.
ATTRIBUTE = vocabulary(
    "currency wahrung devise curr unit units einheit unite multiplier scale decimals dezimalstellen"
    " dimension frequency source quelle type code mnemonic start end lastupdate standvom latitude"
    " longitude elevation"
)
UNITS = vocabulary(
    "m cm mm km ft feet inches ms m3s ft3s cfs cumecs kmh knots sec deg degc degf degt hpa mbar pct"
    " percent"
)
NAME = vocabulary("name names nom nombre bezeichnung")

KNOWN = DATE | OPEN | HIGH | LOW | CLOSE | VOLUME
