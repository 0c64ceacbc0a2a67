"""A result in QCSchema, and units, both through qcelemental."""

from __future__ import annotations

from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import qcelemental

from .errors import InputError
from .origin import Origin

if TYPE_CHECKING:
    from .result import Result


def per_hartree(units: str) -> float:
    try:
        return float(qcelemental.constants.conversion_factor("hartree", units))
    except Exception as error:  # pint's errors share no base across its versions
        raise InputError(f"cannot convert hartree to {units!r}: {error}") from None


def atomic_result(result: Result, origin: Origin, molecule: Any) -> Any:
    molecule = molecule or origin.molecule
    if molecule is None:
        raise InputError(
            "QCSchema needs a molecule, and integrals alone name none. Pass one, as in "
            "to_qcschema(qcelemental.models.Molecule.from_data('Ne 0 0 0'))."
        )
    models = qcelemental.models
    properties = {"return_energy": result.total_energy}
    for kind in "correlation_energy", "total_energy":
        name = f"{result.method.lower()}_{kind}"
        if name in models.AtomicResultProperties.__fields__:
            properties[name] = getattr(result, kind)
    return models.AtomicResult(
        molecule=molecule,
        driver="energy",
        model={"method": f"diagccmc-{result.method.lower()}", "basis": origin.basis},
        keywords={"diagccmc_seed": result.seed},
        properties=properties,
        return_result=result.total_energy,
        success=True,
        provenance={"creator": "diagccmc", "version": version("diagccmc"), "routine": "solve"},
        extras={"diagccmc": result.to_dict()},
    )
