"""What a job would cost, for each way to run it."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from html import escape
from typing import Any

from ..machine.memory import in_units
from .formatting import in_time_units


@dataclass(frozen=True)
class Way:
    route: str
    stored_rank: int  # the highest rank whose amplitudes are held
    seconds: float  # on this machine. Infinite if it is far too large, or the target out of reach
    bytes: float  # in each process
    chosen: bool
    disk: float  # the bytes of scratch for each process

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON can hold it: None stands for infinity."""
        return asdict(self) | ({} if math.isfinite(self.seconds) else {"seconds": None})


class Forecast(tuple[Way, ...]):
    """It prints as a table. None is chosen if none fits the memory."""

    def __repr__(self) -> str:
        lines = ("{:<10}{:>12}{:>10}{:>12}{:>10}  {}".format(*row).rstrip() for row in self._rows())
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = ("".join(f"<td>{escape(x)}</td>" for x in row) for row in self._rows())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"

    def _rows(self) -> list[tuple[str, ...]]:
        titles = "route", "stored_rank", "time", "memory", "disk", ""
        return [titles, *map(_cells, self)]


def _cells(way: Way) -> tuple[str, ...]:
    costs = in_time_units(way.seconds), in_units(way.bytes), in_units(way.disk) if way.disk else "-"
    return way.route, str(way.stored_rank), *costs, "chosen" * way.chosen
