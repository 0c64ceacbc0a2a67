"""The header of an earlier format, as today's would be. docs/internals/formats.md lists why."""

from __future__ import annotations

from typing import Any


def upgrade(header: dict[str, Any], version: int, n_sets: int) -> None:
    """In place. `n_sets` counts the one-electron matrices."""
    options = header["options"]
    if version < 2:
        options["route"] = "sampled"
    if version < 4:
        molecule = header["origin"]["molecule"] or {}
        header["orbitals"] = molecule.pop("extras", {}).get("diagccmc_orbitals")
        if "rung" in header:
            header["rung"]["levels_solved_to"] = options["target_error"] / 100
        if "correction" in header:
            total = header["correction"][0]
            header["correction"][0] = {"plain": header.get("plain", total)}
            header["correction"][0] |= {"lambda": total} if header.get("with_lambda") else {}
            header.setdefault("spin_free", False)
        if "eom" in header and (n_sets > 1 or len(set(header["n_occupied"])) > 1):
            options["root_multiplicity"] = None  # 1 stood for that
        if "spectrum" in header:
            header["spectrum"]["may_have_missed"] = True
