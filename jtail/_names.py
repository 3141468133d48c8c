"""Names of series: matching them despite their spelling, and making them up."""

import unicodedata
from collections.abc import Sequence


def folded(name: str) -> str:
    """The name without letter case, accents, spaces, or marks that stand for spaces."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(
        c for c in letters if not (unicodedata.combining(c) or c.isspace() or c in "_./*-")
    )


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """The name itself, or else the only one that differs from it just in spelling."""
    alike = [wanted] if wanted in names else [n for n in names if folded(n) == folded(wanted)]
    return alike[0] if len(alike) == 1 else None


def unnamed(count: int) -> list[str]:
    """What variables are called when nobody has named them."""
    return [f"x{j}" for j in range(count)]
