"""Tempering, climbs and Hamiltonian moves: the particles of `rbds.bsde.fit` and `rbds.fit`."""
