"""The time of a training step of the paper's method, beside that of a hand-differentiated one."""

import io
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from statistics import median

import rbds
from rbds.experiments.run import Record, plain
from rbds.targets import PAPER_NAMES

FUSED = "dc04399"  # the release whose step is written out by hand, for SiLU perceptrons alone
_ROUNDS = 5
# Both versions run this, in turns. The 100 steps hold two refreshes of the replay, as all do.
_PROGRAM = """
import time, torch, rbds
torch.set_num_threads(1)
for name in rbds.targets.PAPER_NAMES:
    for steps in (2, 100):  # the first fit warms up
        start = time.thread_time()
        rbds.paper.fit(rbds.targets.get(name), train_steps=steps, progress=False)
    print(1000 * (time.thread_time() - start) / steps)
"""


def _milliseconds(folder: Path) -> list[float]:
    """For each target, with the package that lies in `folder`."""
    printed = subprocess.check_output([sys.executable, "-c", _PROGRAM], cwd=folder)
    return [float(number) for number in printed.split()]


def _unpack_fused(within_clone: Path, folder: Path) -> bool:
    """Put that release into `folder`, if git has it."""
    try:
        top = subprocess.check_output(["git", "rev-parse", "--show-toplevel"], cwd=within_clone)
        command = ["git", "archive", "--format=zip", FUSED, "rbds"]
        zipfile.ZipFile(io.BytesIO(subprocess.check_output(command, cwd=top.strip()))).extractall(
            folder
        )
    except (OSError, subprocess.CalledProcessError):
        print(f"{FUSED} is not in a git history here, so only our step is timed", file=sys.stderr)
        return False
    return True


def step_times(within_clone: Path) -> Record:
    """For each target, the median milliseconds of the "plain" step, and of the "fused" one."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = {"plain": Path(rbds.__file__).parents[1]}
        if _unpack_fused(within_clone, Path(scratch)):
            folders["fused"] = Path(scratch)
        rounds = [{kind: _milliseconds(at) for kind, at in folders.items()} for _ in range(_ROUNDS)]
    return {
        name: {kind: plain(median(times[kind][k] for times in rounds)) for kind in folders}
        for k, name in enumerate(PAPER_NAMES)
    }
