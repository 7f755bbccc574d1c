"""Our choice of parts for tens of dimensions: learn P = ∇u from its own, linear BSDE."""
