"""What a gradient needs beyond a run: the pair density, and the orbitals' Z-vector."""
