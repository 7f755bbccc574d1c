"""A run, and the record that it leaves."""

import hashlib
import json
import platform
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import rbds

Record = dict[str, Any]


class Run(NamedTuple):
    """Everything that determines a result."""

    method: str
    target: str
    settings: dict[str, Any]
    seed: int

    def described(self) -> dict[str, Any]:
        """The run in plain JSON. A β that is a function is described by its values."""
        settings = {}
        for name, value in self.settings.items():
            if callable(value):
                times = np.linspace(
                    0, self.settings["horizon"], 8 * self.settings["time_steps"] + 1
                )
                value = [float(value(t)) for t in times]
            if isinstance(value, np.generic):
                value = value.item()
            if isinstance(value, float) and value.is_integer():  # so that 3.0 and 3 are one run
                value = int(value)
            settings[name] = value
        return self._asdict() | {"settings": settings}

    @property
    def key(self) -> str:
        """The name of the run's record."""
        return f"{self.method}-{self.target}-{self.seed}-{digest(self.described())[:10]}"


def digest(value: Any) -> str:
    """A hash of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def plain(value: Any) -> Any:
    """Results as JSON: floats to seven digits, and null for what is not finite."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if np.isfinite(value) else None
    return value


def machine() -> dict[str, str]:
    """The versions and the processor, which a time means nothing without."""
    info = Path("/proc/cpuinfo")  # `platform` knows no processor's name on Linux
    models = re.findall(r"model name\s*: (.*)", info.read_text("utf-8")) if info.exists() else []
    return {
        "rbds": rbds.__version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "processor": models[0] if models else platform.processor(),
    }
