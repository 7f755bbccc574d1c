"""The checks that a density must pass, and the errors for those that it fails."""

from rbds.density.faults.broken import (
    audit,
    blind_spot,
    check_finite,
    check_repeatable,
    check_slopes,
    check_some_sound,
    hidden_mode,
    refuse,
)
from rbds.density.faults.gradient import GradientError, check_backward, check_gradient
from rbds.density.faults.improper import IMPROPER, check_integrable
from rbds.density.faults.precision import check_precision

__all__ = [
    "IMPROPER",
    "GradientError",
    "audit",
    "blind_spot",
    "check_backward",
    "check_finite",
    "check_gradient",
    "check_integrable",
    "check_precision",
    "check_repeatable",
    "check_slopes",
    "check_some_sound",
    "hidden_mode",
    "refuse",
]
