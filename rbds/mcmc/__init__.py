"""Tempering and Hamiltonian moves, which give `rbds.bsde.fit` and `rbds.fit` their particles."""
