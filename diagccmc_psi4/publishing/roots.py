"""Excited, ionised and attached states, as Psi4's own EOM-CCSD takes and gives them."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
from psi4 import core

from diagccmc_core.errors import InputError
from diagccmc_core.problem.job import Wishes
from diagccmc_core.problem.method import Method
from diagccmc_core.problem.options import Options
from diagccmc_core.results.result import Result
from diagccmc_core.results.root import Root
from diagccmc_core.team import current_team

from ..request.settings import if_set


def irrep_names(reference: core.Wavefunction, options: Options) -> tuple[str, ...]:
    return tuple(reference.molecule().irrep_labels()) if options.localize == "none" else ("A",)


def irrep_of(reference: core.Wavefunction) -> int:
    counts = np.add(reference.nalphapi().to_tuple(), reference.nbetapi().to_tuple())
    return int(np.bitwise_xor.reduce(np.flatnonzero(counts % 2)))


def with_roots_asked_for(wishes: Wishes, reference: core.Wavefunction, options: Options) -> Wishes:
    names = irrep_names(reference, options)
    counts = () if options.roots else tuple(if_set("CCEOM", "ROOTS_PER_IRREP") or ())
    if counts and (len(counts) != len(names) or min(counts) < 0):
        raise InputError(f"roots_per_irrep needs a count for each of {', '.join(names)}.")
    return replace(wishes, roots_per_irrep=tuple(map(int, counts)), irrep_names=names)


def with_strengths(result: Result, active: np.ndarray, reference: core.Wavefunction) -> Result:
    """In the length gauge. The frozen core adds nothing, as the two states are orthogonal."""
    if all(root.transition_densities is None for root in result.roots):
        return result
    integrals = np.array([x.to_array() for x in core.MintsHelper(reference.basisset()).ao_dipole()])
    dipoles = current_team().broadcast(np.array([x.T @ integrals @ x for x in active]))

    def with_strength(root: Root) -> Root:
        if root.transition_densities is None:
            return root
        up, down = np.einsum("sxpq,dspq->dx", dipoles, root.transition_densities)
        mean = np.sign(up) * np.sqrt(np.maximum(up * down, 0))
        strength = 2 / 3 * root.excitation_energy * float(up @ down)
        return replace(root, oscillator_strength=strength, transition_dipole=tuple(mean.tolist()))

    return replace(result, roots=tuple(map(with_strength, result.roots)))


def named_root(result: Result, wishes: Wishes) -> Root:
    """By default the highest; with roots_per_irrep, that of the last irrep that has any."""
    roots, names = result.roots, wishes.irrep_names
    irrep, place = if_set("CCEOM", "PROP_SYM"), if_set("CCEOM", "PROP_ROOT")
    if irrep is None and wishes.roots_per_irrep:
        irrep = max((names.index(root.irrep) + 1 for root in roots), default=None)
    if irrep is not None:
        roots = tuple(root for root in roots if names.index(root.irrep) + 1 == irrep)
    if not 0 < (place := place or len(roots)) <= len(roots):
        raise InputError(
            f"there is no such root to return: {len(roots)} were found"
            + " in the irrep of prop_sym" * (irrep is not None)
            + ". Check prop_sym and prop_root."
        )
    return roots[place - 1]


def root_variables(result: Result, reference: core.Wavefunction) -> dict[str, float]:
    """Root 0 is the ground state. Psi4's "correlation energy" of a root is from there."""
    labels, found, places = reference.molecule().irrep_labels(), {}, Counter[str]()
    own = irrep_of(reference)
    states = [(x.irrep, x.total_energy, x.oscillator_strength) for x in result.roots]
    for number, (irrep, energy, strength) in enumerate(
        [(labels[own], result.total_energy, None), *states]
    ):
        product = labels[labels.index(irrep) ^ own] if irrep in labels else irrep
        transition = f" - {product} TRANSITION"
        for name, ground, ending in (
            (f"ROOT {number}", "ROOT 0", ""),
            (f"ROOT {number}", "ROOT 0", transition),
            (f"ROOT {number} ({irrep})", f"ROOT 0 ({labels[own]})", ""),
            (f"ROOT {places[irrep]} (IN {irrep})", f"ROOT 0 (IN {labels[own]})", ""),
        ):
            found[f"{name} TOTAL ENERGY{ending}"] = energy
            found[f"{name} CORRELATION ENERGY{ending}"] = energy - (
                result.total_energy if number else result.reference_energy
            )
            if strength is not None:
                found[f"{ground} -> {name} OSCILLATOR STRENGTH (LEN){ending}"] = strength
        places[irrep] += 1
    titles = "CC", Method.parse(result.method).ground.name
    return {f"{title} {name}".upper(): x for title in titles for name, x in found.items()}
