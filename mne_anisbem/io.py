"""Models and solutions in HDF5 files. The manual describes the format."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np

from ._compute.threads import use_threads
from ._discretisation.elements import Conductor
from ._files.text import existing_file
from ._geometry.mesh import Surface
from ._geometry.repair import Repair
from ._head.head import Head
from ._head.record import Record
from ._head.sizes import Layers
from ._solver.blocks import LargeBlock, SmallBlocks
from ._solver.substitution import Condensed, Front
from ._solver.system import System
from ._solver.tree import Tree
from ._support.checks import PathLike
from ._support.memory import require_memory
from ._support.messages import logger, warn
from ._support.writing import atomic_write
from .model import AnisoBEMModel
from .solution import AnisoBEMSolution, solve_model

__all__ = ["read_aniso_bem", "write_aniso_bem"]

_FORMAT, _VERSION = "mne_anisbem", 1


@mne.verbose
def write_aniso_bem(
    fname: PathLike,
    bem: AnisoBEMModel | AnisoBEMSolution,
    *,
    overwrite: bool = False,
    verbose: bool | str | int | None = None,
) -> None:
    """Write a model or a solution. The file appears whole or not at all.

    Parameters
    ----------
    fname : path-like
        The name of the file, which should end in ``-abem.h5``.
    bem : AnisoBEMModel | AnisoBEMSolution
        What to write. A solution includes its model.
    overwrite : bool
        Whether to replace an existing file.
    %(verbose)s
    """
    if not isinstance(bem, AnisoBEMModel | AnisoBEMSolution):
        raise TypeError(
            "bem must be an AnisoBEMModel or AnisoBEMSolution, got "
            f"{type(bem).__name__}."
        )
    if not str(fname).endswith(("-abem.h5", "_abem.h5")):
        warn(f"The name {fname} should end in -abem.h5.")
    with (
        atomic_write(fname, overwrite) as path,
        h5py.File(path, "w", libver="v110") as file,
    ):
        file.attrs.update(format=_FORMAT, format_version=_VERSION)
        model = bem.model if isinstance(bem, AnisoBEMSolution) else bem
        _write_model(file.create_group("model"), model._record)
        if isinstance(bem, AnisoBEMSolution):
            _write_solution(file.create_group("solution"), bem)
    logger.info(f"Wrote {fname}")


@mne.verbose
def read_aniso_bem(
    fname: PathLike, *, verbose: bool | str | int | None = None
) -> AnisoBEMModel | AnisoBEMSolution:
    """Read a file that :func:`write_aniso_bem` wrote.

    Parameters
    ----------
    fname : path-like
        The name of the file.
    %(verbose)s

    Returns
    -------
    bem : AnisoBEMModel | AnisoBEMSolution
        Whichever was written.
    """
    path = existing_file(fname)
    if not h5py.is_hdf5(path):
        raise _foreign(path)
    try:
        with h5py.File(path, "r") as file, use_threads(None):
            _check_file(file, path)
            model = AnisoBEMModel(_read_model(file["model"]))
            return (
                _read_solution(file["solution"], model) if "solution" in file else model
            )
    except (OSError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy or write it again."
        ) from error


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} was not written by write_aniso_bem. For one of MNE's BEM files, use "
        "AnisoBEMModel.from_surfaces(mne.read_bem_surfaces(fname))."
    )


def _check_file(file: h5py.File, path: Path) -> None:
    if str(file.attrs.get("format")) != _FORMAT:
        raise _foreign(path)
    if (version := file.attrs["format_version"]) > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {_VERSION} "
            "that this mne_anisbem reads. Upgrade mne_anisbem."
        )
    sizes = []
    file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    require_memory(sum(sizes), f"Reading {path}", "Read it on a larger machine.")


def _put(group: h5py.Group, **values: Any) -> None:
    """Store arrays as checksummed datasets, and numbers and text as attributes."""
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            group.create_dataset(name, data=value, fletcher32=value.size > 0)
        else:
            group.attrs[name] = value


def _get(group: h5py.Group) -> dict[str, Any]:
    """Undo :func:`_put`."""
    arrays = {k: v[()] for k, v in group.items() if isinstance(v, h5py.Dataset)}
    plain = {k: v if isinstance(v, str) else v.item() for k, v in group.attrs.items()}
    return arrays | plain


def _numbered(group: h5py.Group) -> list[h5py.Group]:
    return [group[str(i)] for i in range(len(group))]


def _write_model(group: h5py.Group, record: Record) -> None:
    _put(
        group,
        settings=json.dumps(record.settings),
        coverage=json.dumps(record.coverage),
    )
    if record.layers is not None:
        _put(group, layers=json.dumps(record.layers._asdict()))
    head = {field.name: getattr(record.head, field.name) for field in fields(Head)}
    _put(group.create_group("head"), **head)
    _put(group.create_group("source_surface"), **record.source_surface._asdict())
    repairs = group.create_group("repairs")
    for i, repair in enumerate(record.repairs):
        _put(repairs.create_group(str(i)), **repair._asdict())


def _read_model(group: h5py.Group) -> Record:
    head = Head(**_get(group["head"]))
    surface = Surface(**_get(group["source_surface"]))
    for rr, indices in (head.rr, head.tets), (head.rr, head.tris), surface[1:]:
        if indices.min(initial=0) < 0 or indices.max(initial=0) >= len(rr):
            raise IndexError("a vertex is missing")
    return Record(
        head,
        surface,
        settings=json.loads(group.attrs["settings"]),
        repairs=[Repair(**_get(each)) for each in _numbered(group["repairs"])],
        coverage=json.loads(group.attrs["coverage"]),
        layers=Layers(**json.loads(group.attrs["layers"]))
        if "layers" in group.attrs
        else None,
    )


def _numbering(conductor: Conductor) -> str:
    """Fingerprint what each unknown stands for."""
    digest = hashlib.sha256()
    for numbers in (
        conductor.vertex_unknowns,
        conductor.cell_unknowns,
        conductor.domains.tris,
        conductor.current_unknowns * conductor.current_signs,
    ):
        digest.update(numbers.astype("<i8").tobytes())
    return digest.hexdigest()


def _write_solution(group: h5py.Group, solution: AnisoBEMSolution) -> None:
    system = solution._system
    _put(
        group,
        panels=system.panels,
        formulation=solution.formulation,
        timings=json.dumps(solution.timings),
        numbering=_numbering(solution._partition.conductor),
    )
    _put(group.create_group("small"), **system.small._asdict())
    large = group.create_group("large")
    for i, condensed in enumerate(system.large):
        for name, part in condensed._asdict().items():
            if part is not None:
                _put(large.create_group(f"{i}/{name}"), **part._asdict())
    _put(group.create_group("tree"), **system.tree._asdict())


def _read_solution(group: h5py.Group, model: AnisoBEMModel) -> AnisoBEMSolution:
    formulation = group.attrs["formulation"]
    if group.attrs["numbering"] != _numbering(model._partition(formulation).conductor):
        warn(
            "The stored factor numbers its unknowns otherwise; solving its model again."
        )
        return solve_model(model, formulation)
    large = [
        Condensed(
            LargeBlock(**_get(each["block"])),
            *(
                Front(**_get(each[k])) if k in each else None
                for k in ("currents", "lone")
            ),
        )
        for each in _numbered(group["large"])
    ]
    small, tree = SmallBlocks(**_get(group["small"])), Tree(**_get(group["tree"]))
    system = System(small, large, tree, group["panels"][()])
    return AnisoBEMSolution(
        model, formulation, system, json.loads(group.attrs["timings"])
    )
