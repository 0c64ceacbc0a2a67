"""From Psi4's orbitals and integrals to a Hamiltonian."""
