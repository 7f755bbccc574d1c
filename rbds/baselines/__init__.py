"""MALA, and the other approaches that the paper discusses."""
