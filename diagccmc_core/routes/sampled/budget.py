"""The memory that a sampled run needs in each process, as its amplitudes grow."""

from __future__ import annotations

import numpy as np

from ...diagrams.lines import Lines
from ...integrals.repulsion import Indexed
from ...integrals.sparse import BYTES_PER_NONZERO
from ...machine.ledger import Ledger
from ...machine.memory import OutOfMemory, allowed_memory, ask_for, in_units
from ...problem.hamiltonian import Hamiltonian
from ...problem.sizes import count_excitors, expected_excitors
from .ccsd import ccsd_demand

# Copies of an entry: in the residual's hash table, and in the amplitudes before and after a step.
PER_TARGET = 2.3
PER_STORED = 3.2
# On the plateau, these shares of the expected excitors are reached and stored in each step.
REACHED, STORED = 0.85, 0.5
# For the tables that complete a diagram, by double and by the square of the level.
COMPLETION_BYTES = 60
# As the vertices are laid out, the allocator may hold on to this share more in freed pieces.
TABLE_COPIES, FRAGMENTS = 8, 0.25
LEAST_BUFFERS = 12e6  # in bytes, of the sampler however small the job
# Of the singles and doubles, besides the tensors: keys, indices and vectors.
CCSD_COPIES = 5
# A run to the default target takes about this many steps, and these seconds for each excitor.
STEPS, SECONDS_PER_EXCITOR, SECONDS_PER_STEP = 60, 2.5e-7, 0.015


class Budget:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        level: int,
        semistochastic: bool,
        allowed: int | None,
        processes: int = 1,
    ) -> None:
        self.allowed = allowed or allowed_memory(None)
        self._entry = 8 * (Lines(hamiltonian).width + 1)
        share = 1 / processes / (2 if hamiltonian.closed_shell else 1)
        expected = expected_excitors(hamiltonian, max(level, 2))
        self._fixed = {"the integrals": hamiltonian.two_body.nbytes}
        if semistochastic:
            ccsd = ccsd_demand(hamiltonian, self.allowed)
            own = ccsd.ledger().peak - hamiltonian.two_body.nbytes
            self._fixed["CCSD"] = own + CCSD_COPIES * self._entry * ccsd.size
        self._expected = self._most = 0.0
        self._step = SECONDS_PER_STEP + SECONDS_PER_EXCITOR * expected[: level + 1].sum()
        if level > (2 if semistochastic else 0):
            copies = TABLE_COPIES + isinstance(hamiltonian.two_body, Indexed)
            self._fixed["the vertices"] = (
                copies * hamiltonian.two_body.n_nonzero * BYTES_PER_NONZERO
            )
            self._fixed["tables"] = COMPLETION_BYTES * level**2 * expected[2]
            excitors = share * expected[1 : level + 1].sum()
            self._expected = self._amplitude_bytes(REACHED * excitors, STORED * excitors)
            excitors = share * count_excitors(hamiltonian, level).sum()
            self._most = self._amplitude_bytes(excitors, excitors)

    def ledger(self, is_lean: bool = False) -> Ledger:
        """The number of amplitudes is a guess, so a run that might fit is allowed to try."""
        ledger = Ledger()
        for what, n_bytes in self._fixed.items():
            ledger.add(what, n_bytes)
        ledger.add("the vertices", FRAGMENTS * self._fixed.get("the vertices", 0) * (not is_lean))
        ledger.add("buffers", LEAST_BUFFERS * bool(self._expected) * (not is_lean))
        ledger.add("the amplitudes", self._expected / (1 + is_lean))
        return ledger

    def seconds(self, target_error: float, steps: int | None) -> float:
        return float(self._step * (steps or STEPS * max(1e-4 / max(target_error, 1e-50), 1) ** 2))

    def need(self, n_targets: float, n_stored: float) -> float:
        return sum(self._fixed.values()) + self._amplitude_bytes(n_targets, n_stored)

    def outgrown(self, need: float, step: int) -> OutOfMemory:
        return OutOfMemory(
            f"the amplitudes outgrew the {in_units(self.allowed)} of memory allowed at step "
            f"{step}. {ask_for(max(1.5 * need, 1.3 * self.ledger().peak))}"
        )

    def largest_refinement(self, n_targets: float, n_stored: float) -> float:
        """At worst, the amplitudes grow in proportion as the granularity is refined."""
        room = self.allowed - sum(self._fixed.values())
        return np.inf if self._most <= room else room / self._amplitude_bytes(n_targets, n_stored)

    def _amplitude_bytes(self, n_targets: float, n_stored: float) -> float:
        return float(self._entry * (1 + PER_TARGET * n_targets + PER_STORED * n_stored))
