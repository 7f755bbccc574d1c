"""How the time and the memory of `rbds.sample` grow with the dimension."""

import re
from pathlib import Path
from time import perf_counter

from rbds.experiments.run import Record
from rbds.ladder.sample import sample
from rbds.targets.field import counts

DIMENSIONS = (20, 200, 2000)


def peak_megabytes() -> float:
    """The most memory that this process has held. `resource` would count its parent's too."""
    status = Path("/proc/self/status").read_text("utf-8")
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", status)
    return int(kilobytes) / 1000


def cost(dim: int) -> Record:
    """One run on the Cox process, with its accuracy."""
    target = counts(dim)
    assert target.log_z is not None
    before = peak_megabytes()
    start = perf_counter()
    draws = sample(target.log_prob, dim, progress=False)
    return {
        "seconds": perf_counter() - start,
        "megabytes": peak_megabytes(),
        "megabytes_before": before,
        "ess": draws.ess,
        "log_z_error": draws.log_z - target.log_z,
        "log_z_se": draws.log_z_se,
    }
