"""The values that options take."""

import argparse
import csv
import datetime
from typing import Any


def names(text: str) -> list[str]:
    """A list with commas, read as CSV so that a name in quotes may hold one."""
    return [
        name.strip()
        for name in next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    ] or [""]


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def numbers(text: str) -> list[float]:
    return list(map(number, text.split(",")))


def setting(text: str) -> tuple[str, float]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE; got {text!r}")
    return name.strip(), number(value)


def condition(text: str) -> tuple[str, Any]:
    """A name with a value or a range, from NAME=VALUE or NAME=LOW:HIGH. An end may be empty."""
    name, equals, value = text.rpartition("=")
    if not equals or value.count(":") > 1 or name.endswith(("<", ">")):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE or NAME=LOW:HIGH; got {text!r}")
    ends = [number(end) if end.strip() or ":" not in value else None for end in value.split(":")]
    return name.strip(), tuple(ends) if ":" in value else ends[0]


def portfolio(text: str) -> Any:
    """A list from 100,-50, or a dict from USD=100,GBP=-50."""
    if "=" not in text:
        return numbers(text)
    pairs = list(map(setting, names(text)))
    if len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} names a column twice")
    return dict(pairs)


def window(text: str) -> int | str:
    try:
        return text if text == "adaptive" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a whole number nor adaptive"
        ) from None


def date(text: str) -> str:
    try:
        datetime.date.fromisoformat((text + "-01-01")[:10] if len(text) in (4, 7) else text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a date such as 2024-01-31, 2024-01 or 2024"
        ) from None
    return text


def mark(text: str) -> str:
    """A character, or its name."""
    named = {"point": ".", "dot": ".", "comma": ",", "semicolon": ";", "space": " "}
    return (named | {"tab": "\t", "\\t": "\t"}).get(text, text)


def position(text: str) -> int:
    """An index from 0, for a number that the user counts from 1."""
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text) - 1


def codes(text: str) -> list[str]:
    return [] if text.lower() == "none" else names(text)


def count_or_text(text: str) -> int | str:
    return int(text) if text.lstrip("-").isdecimal() else text


def mapping(text: str) -> dict[str, str]:
    """A dict from NAME=VALUE,NAME=VALUE."""
    pairs = [item.partition("=") for item in names(text)]
    for name, equals, _ in pairs:
        if not equals:
            raise argparse.ArgumentTypeError(f"expected NAME=VALUE; got {name!r}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def chances(text: str) -> dict[str, float]:
    """As `mapping`, with values such as 0.02 or 2%."""
    return {
        name: number(value.removesuffix("%")) / (100 if value.endswith("%") else 1)
        for name, value in mapping(text).items()
    }
