"""What the user gets: the record of a run, which can show and convert itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .formatting import as_html, as_text
from .record import ENERGIES, Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Record):
    """Energies are in hartree. docs/results.md describes each field."""

    def in_units(self, units: str) -> dict[str, float]:
        """The three energies and the standard error in a unit that qcelemental knows."""
        from .qcschema import per_hartree

        return {name: getattr(self, name) * per_hartree(units) for name in ENERGIES}

    def to_qcschema(self, molecule: Any = None) -> Any:
        """A qcelemental AtomicResult. Outside Psi4, give it the qcelemental Molecule."""
        from .qcschema import atomic_result

        return atomic_result(self, self._origin, molecule)

    def plot(self) -> Any:
        """A matplotlib figure of the energy, the amplitudes, and the blocking or convergence."""
        from .plots import figure_of

        return figure_of(self, self._title)

    def __str__(self) -> str:
        return f"  {self._title}\n\n{as_text(self)}"

    def _repr_html_(self) -> str:
        return as_html(self, self._title)

    @property
    def _title(self) -> str:
        basis = f"/{self._origin.basis}" if self._origin.basis else ""
        return self.method + basis + (f": {self._origin.name}" if self._origin.name else "")


def returning(result: Result, place: int) -> Result:
    """Its QCSchema then gives the energy of that root."""
    return replace(result, _returned_root=place)
