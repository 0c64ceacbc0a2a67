"""Blocked antisymmetric tensors: their layouts, their one contraction, its cost and its order."""
