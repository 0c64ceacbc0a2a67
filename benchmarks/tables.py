"""Markdown tables, printed a row at a time so that a long benchmark shows its progress."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable, Sequence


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


def run_parts(description: str, parts: Sequence[Callable[[], None]]) -> None:
    """The command line of a benchmark: the parts that it names, or else all."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    names = parser.parse_args().parts or by_name
    if unknown := set(names) - set(by_name):
        parser.error(f"there is no part {unknown.pop()}")
    for name in names:
        by_name[name]()
