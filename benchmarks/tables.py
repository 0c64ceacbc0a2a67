"""Markdown tables, printed a row at a time so that a long benchmark shows its progress."""

from __future__ import annotations

import math


def header(*columns: str) -> None:
    print()
    row(*columns)
    print("|" + "---|" * len(columns), flush=True)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def bracketed(value: float, error: float) -> str:
    """-0.13821(4): the error is in the last digit."""
    if not error or math.isnan(error):
        return f"{value:.6f}" + (" (no error bar)" if error else "")
    digits = -math.floor(math.log10(error))
    return f"{value:.{digits}f}({error * 10**digits:.0f})"
