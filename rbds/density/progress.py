"""The progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from rbds.density import Density

_STAGE = "{desc} [{elapsed}{postfix}]"
_WITH_GOAL = "{desc:<9} |{bar}| {n:,}/{total:,} effective draws [{elapsed}{postfix}]"


@contextmanager
def shown(
    density: Density, progress: bool, goal: int | None = None, leave: bool = True
) -> Iterator[tqdm]:
    """Show the stage, the evaluations so far and, as the bar's `n`, the way to the `goal`.

    A bar that is to make way for another does not `leave` its last line behind.
    """
    meter = density.meter
    layout = _WITH_GOAL if goal else _STAGE
    with tqdm(
        desc="starting",
        total=goal,
        bar_format=layout,
        miniters=0,
        leave=leave,
        disable=not progress,
    ) as bar:

        def tick() -> None:
            bar.set_postfix_str(f"{meter.evaluations:,} evaluations", refresh=False)
            bar.set_description_str(meter.stage, refresh=meter.stage != bar.desc)
            bar.update(0)

        meter.tick = tick if progress else None
        try:
            yield bar
            meter.announce("done")
        finally:
            meter.tick = None
