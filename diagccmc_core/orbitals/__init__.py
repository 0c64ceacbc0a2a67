"""Other orbitals for a Hamiltonian: semicanonical and natural ones, and the MP2 behind those."""
