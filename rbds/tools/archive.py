"""The file of a saved sampler: safetensors, with JSON metadata under the key "rbds".

The metadata holds `format` (the version), `kind`, `details` and `checksum`, a SHA-256 of the
details and the tensors. The tensors `witness.x` and `witness.log_p` are a few values of the
density, which is itself never stored.

Format 1 differs in that its checksum omits the dtypes. In formats 1 and 2, a sampler from
`rbds.fit` always has a kernel, has no triangular map ("bend") and no evidence, and keeps its
witness in the coordinates of its components ("charts"). Before format 4 it has no margins,
diagonalisation ("turn") or Hamiltonian corrector ("glide"), and before format 5 its density is in
torch and has no prior. For what format 6 changed, see `rbds.migration`. Before format 7, a file
holds the figures of a fit's checks or nothing of them, and not the checks themselves.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from rbds.tools.files import write_atomically

FORMAT = 7
FilePath = str | os.PathLike[str]


class Format(NamedTuple):
    """A sort of file with this layout, and its newest version."""

    version: int
    noun: str


SAMPLER = Format(FORMAT, "saved sampler")


class Archive(NamedTuple):
    """Everything that a sampler needs, apart from its density."""

    kind: str
    details: dict[str, Any]
    tensors: dict[str, Tensor]

    def checksum(self, dtypes: bool = True) -> str:
        """The SHA-256 of the whole. Format 1 of a sampler left out the tensors' `dtypes`."""
        description = json.dumps([self.kind, self.details], sort_keys=True)
        digest = hashlib.sha256(description.encode())
        for name, tensor in sorted(self.tensors.items()):
            label = f"{name}{tuple(tensor.shape)}"
            if dtypes:
                label += str(tensor.dtype)
            digest.update(label.encode() + tensor.numpy().tobytes())
        return digest.hexdigest()

    def is_intact(self, version: int, checksum: str, sort: Format) -> bool:
        """Whether this is what was saved."""
        if version == 1 and sort is SAMPLER:
            return self._has_dtypes_of_format_1() and self.checksum(dtypes=False) == checksum
        return version in range(1, sort.version + 1) and self.checksum() == checksum

    def _has_dtypes_of_format_1(self) -> bool:
        """Format 1 held floats and one mask. A changed dtype of the same size is neither."""
        return all(
            tensor.dtype == torch.bool if name == "warp.heavy" else tensor.is_floating_point()
            for name, tensor in self.tensors.items()
        )

    def section(self, prefix: str, device: torch.device) -> dict[str, Tensor]:
        """The tensors named `prefix.something`."""
        return {
            name.removeprefix(f"{prefix}."): tensor.to(device)
            for name, tensor in self.tensors.items()
            if name.startswith(f"{prefix}.")
        }


def write(
    path: FilePath,
    kind: str,
    details: dict[str, Any],
    sort: Format = SAMPLER,
    /,
    **sections: dict[str, Tensor],
) -> None:
    """Save the details and the named groups of tensors."""
    tensors = {
        f"{prefix}.{name}": tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for prefix, section in sections.items()
        for name, tensor in section.items()
    }
    checksum = Archive(kind, details, tensors).checksum()
    header = {"format": sort.version, "kind": kind, "details": details, "checksum": checksum}
    metadata = {"rbds": json.dumps(header, allow_nan=False)}
    write_atomically(Path(path), safetensors.torch.save(tensors, metadata))


def read(path: FilePath, sort: Format = SAMPLER) -> Archive:
    """Open a file of this sort. A damaged or newer one raises a ValueError that names it."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no {sort.noun} at {path}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["rbds"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        is_checkpoint = header.get("kind") == "checkpoint"
        wants_checkpoint = sort.noun == "checkpoint"
        if is_checkpoint != wants_checkpoint:
            problem = f"is another sort of rbds file, and not a {sort.noun}"
        elif header["format"] > sort.version:
            problem = f"has format {header['format']}, newer than this rbds reads: upgrade rbds"
        else:
            archive = Archive(header["kind"], header["details"], tensors)
            if archive.is_intact(header["format"], header["checksum"], sort):
                return archive
            problem = f"is damaged: it does not hold the {sort.noun} that was written"
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a {sort.noun} ({error})") from error
    raise ValueError(f"{path} {problem}")
