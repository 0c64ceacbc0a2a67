"""A result in QCSchema, and units, both through qcelemental."""

from __future__ import annotations

import sys
from importlib.metadata import version
from typing import Any

import qcelemental

from ..errors import InputError
from ..problem.method import Method
from ..problem.origin import Origin
from .record import Record, has_energy


def per_hartree(units: str) -> float:
    try:
        return float(qcelemental.constants.conversion_factor("hartree", units))
    except Exception as error:  # pint's errors share no base across its versions
        raise InputError(f"cannot convert hartree to {units!r}: {error}") from None


def atomic_result(result: Record, origin: Origin, molecule: Any) -> Any:
    molecule = molecule or origin.molecule
    v2 = _v2_models(molecule)
    models = v2 or qcelemental.models
    if molecule is None:
        raise InputError(
            "QCSchema needs a molecule, and integrals alone name none. Pass one, as in "
            f"to_qcschema({models.__name__}.Molecule.from_data('Ne 0 0 0'))."
        )
    known = v2.AtomicProperties.model_fields if v2 else models.AtomicResultProperties.__fields__
    energy = (
        result.roots[result._returned_root].total_energy if result.roots else result.total_energy
    )
    properties = {"return_energy": energy}
    own = (
        {Method.parse(result.method).ground.name: result.correlation_energy}
        if has_energy(result)
        else {}
    )
    for method, value in {**result.levels, **own}.items():
        stem = method.lower().replace("(", "_pr").replace(")", "_pr")
        named = {
            f"{stem}_correlation_energy": value,
            f"{stem}_total_energy": result.reference_energy + value,
        }
        properties |= {name: x for name, x in named.items() if name in known}
    job: dict[str, Any] = {
        "driver": "energy",
        "model": {"method": f"diagccmc-{result.method.lower()}", "basis": origin.basis},
        "keywords": {"diagccmc_seed": result.seed},
    }
    if v2:
        job = {"input_data": {"molecule": molecule, "specification": job}}
    return models.AtomicResult(
        **job,
        molecule=molecule,
        properties=properties,
        return_result=energy,
        success=True,
        provenance={"creator": "diagccmc", "version": version("diagccmc"), "routine": "solve"},
        extras={"diagccmc": result.to_dict()},
    )


def _v2_models(molecule: Any) -> Any:
    """For a molecule of that version, and from Python 3.14, where v1 cannot be used; else None."""
    v2 = getattr(qcelemental.models, "v2", None)
    if v2 is None or sys.version_info >= (3, 14):
        return v2
    # QCSchema v2 numbers its molecules 3.
    as_dict = isinstance(molecule, dict) and molecule.get("schema_version") == 3
    return v2 if as_dict or isinstance(molecule, v2.Molecule) else None
