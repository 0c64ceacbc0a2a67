"""Excited, ionised and attached states: the eigenvectors of the coupled cluster Jacobian."""
