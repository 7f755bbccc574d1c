"""The stages of a fit for a density whose values are dear, and which gives no gradient."""
