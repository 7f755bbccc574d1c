"""Modules that have moved since a release, and still import under their old names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each old module, the homes of its names. A whole module gives all of its own, and later
# entries win. "old=module:name" gives a single one that was renamed, or whose call has changed.
# A folder has no entries.
MODULES: dict[str, tuple[str, ...]] = {
    "rbds.archive": ("density.witness", "tools.archive"),
    "rbds.calculus": ("tools.calculus",),
    "rbds.checkpoint": ("density.checkpoint",),
    "rbds.checks": ("tools.checks",),
    "rbds.corner": ("draws.corner",),
    "rbds.diagnostics": ("targets.diagnostics",),
    "rbds.diffusion": ("tools.randomness", "bsde.paths", "bsde.diffusion", "Step=bsde.paths:Move"),
    "rbds.exact": ("targets.exact",),
    "rbds.extras": ("tools.extras",),
    "rbds.files": ("tools.files",),
    "rbds.optimiser": ("tools.optimiser",),
    "rbds.propagation": ("targets.propagation",),
    "rbds.randomness": ("tools.randomness",),
    "rbds.reliability": ("draws.reliability",),
    "rbds.summary": ("draws.summary",),
    "rbds.weights": ("draws.weights",),
    "rbds.worker": ("tools.worker",),
    "rbds.paper.fused": ("total_loss=moved.calls:total_loss",),
    "rbds.paper.losses": ("moved.calls",),
    "rbds.paper.proposal": ("moved.calls",),
    "rbds.paper.sampler": ("paper.choice",),
    "rbds.paper.training": ("bsde.training", "train=moved.calls:train"),
    "rbds.mended.method": (
        *("bsde.steps", "bsde.training", "mended.states", "mended.loss", "mended.networks"),
        "mended.settings",
        "Solver=bsde.networks:Model",
        "residuals=bsde.losses:subpath_residuals",
        "replayed=mended.states:ReplayedEnds",
        "end_points=mended.states:EndPoints",
    ),
    "rbds.mended.sampler": ("mended.choice", "geometric_grid=moved.calls:geometric_grid"),
    "rbds.refined.annealing": ("refined.correctors.annealing",),
    "rbds.refined.charts": ("Charts=mcmc.components:Components",),
    "rbds.refined.climbing": ("mcmc.climbing",),
    "rbds.refined.frugal": (),
    "rbds.refined.frugal.fitting": (
        "refined.gradient_free.fitting",
        "generous=refined.gradient_free.fitting:widened",
    ),
    "rbds.refined.frugal.ledger": ("Ledger=refined.gradient_free.amis:Amis",),
    "rbds.refined.frugal.method": (
        "frugal_method=refined.gradient_free.method:gradient_free_method",
    ),
    "rbds.refined.glide": ("Glide=refined.correctors.hamiltonian:Hamiltonian",),
    "rbds.refined.kernel": ("refined.diffusion.kernel",),
    "rbds.refined.mixture.bend": ("fit_bend=refined.mixture.triangular:fit_triangular",),
    "rbds.refined.mixture.charts": ("mcmc.components", "Charts=mcmc.components:Components"),
    "rbds.refined.mixture.margins": ("mcmc.margins",),
    "rbds.refined.mixture.turn": ("turns=refined.mixture.diagonalisation:diagonalisations",),
    "rbds.refined.moves": ("mcmc.moves",),
    "rbds.refined.replay": ("refined.proposal",),
    "rbds.refined.search.cloud": ("mcmc.cloud",),
    "rbds.refined.search.peaks": ("mcmc.peaks",),
    "rbds.refined.search.slices": ("refined.search.product",),
    "rbds.refined.search.sweep": ("mcmc.lattice", "sweep=mcmc.lattice:scan"),
    "rbds.refined.search.tempering": ("mcmc.tempering",),
    "rbds.refined.validate": (
        *("refined.checking", "cross_examine=refined.checking:reweigh"),
        *("guard=refined.checking:defend", "hunt=refined.subset_simulation:subset_simulation"),
    ),
}


class _Importer(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not MODULES[name]) if name in MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        for entry in MODULES[module.__name__]:
            old, _, place = entry.rpartition("=")
            home, _, new = place.partition(":")
            names = vars(import_module(f"rbds.{home}"))
            all_of_them = {name: part for name, part in names.items() if not name.startswith("__")}
            vars(module).update({old: names[new]} if old else all_of_them)


def install() -> None:
    """Let Python find the old names. It asks here last, so a real module always wins."""
    sys.meta_path.append(_Importer())
