"""Löwdin's projector on one spin, for amplitudes on a closed-shell reference."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .tensor import Charge, Layout, Tensor

Blocks = dict[int, np.ndarray]
TURN = 16  # the charge that lines lose as one of them turns from α to β


class SpinProjector:
    """S² = S₋S₊ + M(M + 1), where S₊ turns a hole to β, with a sign, or a particle to α."""

    def __init__(self, layout: Layout, spin: float) -> None:
        self._layout, self._spin = layout, spin
        self._projection = -(layout.charge.lines >> 3) / 2
        # A spin flip's parity has ruled out every other one.
        spins = np.arange(abs(self._projection), sum(layout.form.external) / 2 + 0.1).tolist()
        self._others = [x for x in spins if x != spin and not (layout.spin_flip and (x - spin) % 2)]
        self._turns: dict[tuple[int, int], sparse.csr_array] = {}

    def __call__(self, tensor: Tensor) -> None:
        """In place."""
        tensor.symmetrize()
        if not (self._others and tensor.values.any()):
            return
        blocks, (own, least) = (
            tensor.blocks(),
            (x * (x + 1) for x in (self._spin, self._projection)),
        )
        for other in (x * (x + 1) for x in self._others):
            raised = self._raised(blocks)
            for charge, block in blocks.items():
                block *= least - other
                block += raised[charge] @ self._turn(1, self._columns(charge) + TURN).T
                block -= self._turn(0, charge).T @ raised[charge - TURN]
                block /= own - other
        tensor.fill(blocks)

    def _raised(self, blocks: Blocks) -> Blocks:
        raised = {q: x @ self._turn(1, self._columns(q) + TURN) for q, x in blocks.items()}
        for charge, block in blocks.items():
            raised[charge - TURN] = raised.get(charge - TURN, 0) - self._turn(0, charge) @ block
        return raised

    def _columns(self, charge: int) -> int:
        return Charge(charge).less(self._layout.charge).lines

    def _turn(self, kind: int, charge: int) -> sparse.csr_array:
        """From the holes (0) or particles (1) of this charge to those with one more line β."""
        if (kind, charge) not in self._turns:
            side = (self._layout.holes, self._layout.particles)[kind]
            turn = _turn_of(side, charge)
            if self._layout.table and not kind:
                turn = turn[self._layout.held(charge - TURN)][:, self._layout.held(charge)]
            self._turns[kind, charge] = turn
        return self._turns[kind, charge]


def _turn_of(side: Any, charge: int) -> sparse.csr_array:
    """Lines 2p and 2p + 1 are α and β, so a turn leaves a string in order."""
    old, new = (side.lines(each).astype(np.int64) for each in (charge, charge - TURN))
    if not (old.size and new.size):
        return sparse.csr_array((len(new), len(old)), dtype=np.float32)
    is_open = (old % 2 == 0) & (np.roll(old, -1, axis=1) != old + 1)
    columns, places = np.nonzero(is_open)
    # A string's rank is the sum of binomial(line k, k + 1).
    lines = np.arange(max(old.max(), new.max()) + 2)
    binomials = [lines]
    while len(binomials) < old.shape[1]:
        binomials.append(np.cumsum(binomials[-1]) - binomials[-1])
    table, positions = np.array(binomials), np.arange(old.shape[1])
    turned = old[columns, places]
    wanted = table[positions, old].sum(axis=1)[columns]
    wanted += table[places, turned + 1] - table[places, turned]
    order = np.argsort(ranks := table[positions, new].sum(axis=1))
    rows = order[np.searchsorted(ranks[order], wanted)]
    ones = np.ones(len(rows), np.float32)
    return sparse.csr_array((ones, (rows, columns)), (len(new), len(old)))
