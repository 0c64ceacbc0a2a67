"""A result as Psi4 gives it back."""
