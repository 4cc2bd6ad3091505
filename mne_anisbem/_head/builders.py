"""From what each of the model's constructors takes, to its record."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from mne.transforms import apply_trans

from .._compute.algebra import is_isotropic
from .._files.freesurfer import ras_to_mri
from .._files.gmsh import read_gmsh
from .._geometry.icosphere import coarsen
from .._geometry.mesh import Surface, enclosed_volume
from .._geometry.repair import Repair
from .._geometry.surfaces import check_surface
from .._geometry.validation import check_interfaces, check_tetrahedra
from .._mne.surfaces import read_layers
from .._support.checks import PathLike, check_number, check_option, subject_folder
from .._support.messages import logger, some, warn
from ..tensors.volume import check_volume
from . import tetrahedra
from .conductivity import as_tensors, check_size
from .head import Head
from .images import Anatomy
from .layers import LayerOptions, find_skull, layered_head
from .record import Record
from .subject import read_surfaces
from .tetrahedra import positions_of

_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


def _checked(
    surfaces: list[Surface], on_defects: str
) -> tuple[list[Surface], list[Repair]]:
    results = [check_surface(surface, on_defects) for surface in surfaces]
    return [r[0] for r in results], [repair for r in results for repair in r[1]]


def _listed(sigma: np.ndarray) -> list[Any]:
    scalar = is_isotropic(sigma)
    return [(s[0, 0] if scalar[i] else s).tolist() for i, s in enumerate(sigma)]


def _layered(
    surfaces: list[Surface],
    sigma: np.ndarray,
    skull: list[int],
    repairs: list[Repair],
    anatomy: Anatomy,
    options: LayerOptions,
    **settings: Any,
) -> Record:
    record = layered_head(surfaces, sigma, skull, anatomy, options)
    settings.update(anatomy.settings(), conductivity=_listed(sigma), **vars(options))
    return replace(record, settings=settings, repairs=repairs + record.repairs)


def from_subject(
    subject: str,
    ico: int | None,
    conductivity: Any,
    anatomy: Anatomy,
    options: LayerOptions,
) -> Record:
    """Build the layers of a FreeSurfer subject."""
    conductivity = [conductivity] if np.isscalar(conductivity) else conductivity
    n = len(conductivity) if hasattr(conductivity, "__len__") else 0
    if n not in (1, 3):
        raise ValueError(
            "conductivity must have three values (brain, skull, scalp) or, for MEG "
            f"alone, one; got {conductivity!r}. AnisoBEMModel.from_surfaces takes any "
            "number of layers."
        )
    sigma = as_tensors(conductivity, n, "layer")
    folder = subject_folder(subject, anatomy.subjects_dir)
    surfaces, repairs = _checked(read_surfaces(folder, n), options.on_defects)
    if ico is not None:
        surfaces, ico = [coarsen(surface, ico) for surface in surfaces], int(ico)
    skull = [1] if n == 3 else []
    return _layered(
        surfaces, sigma, skull, repairs, anatomy, options, ico=ico, meg_only=n == 1
    )


def from_surfaces(
    surfs: Any,
    conductivity: Any,
    skull_layers: Any,
    anatomy: Anatomy,
    options: LayerOptions,
) -> Record:
    """Build nested layers from MNE's dicts."""
    layers = read_layers(surfs)
    surfaces, repairs = _checked([layer[0] for layer in layers], options.on_defects)
    order = np.argsort([enclosed_volume(s.rr, s.tris) for s in surfaces])
    if conductivity is None:
        conductivity = [layers[i][1] for i in order]
        if any(value is None for value in conductivity):
            raise ValueError("Give each surface a 'sigma', or pass conductivity.")
    sigma = as_tensors(conductivity, len(layers), "layer")
    skull = find_skull(sigma, [layers[i][2] for i in order])
    if skull_layers is not None:
        between = np.arange(1, len(layers) - 1)
        skull = between[positions_of("skull_layers", skull_layers, between)].tolist()
    surfaces = [surfaces[i] for i in order]
    return _layered(
        surfaces, sigma, skull, repairs, anatomy, options, skull_layers=skull
    )


def _record(head: Head, coverage: dict[str, float], **settings: Any) -> Record:
    check_size(head.rr)
    if len(head.tets):
        logger.info(
            f"Merged {len(head.tets):,} tetrahedra into {len(head.groups[1]):,} domains"
        )
    return Record(head, head.source_surface, settings, coverage=coverage)


def from_interfaces(
    rr: Any, tris: Any, sides: Any, conductivity: Any, source_domains: Any
) -> Record:
    """Build domains that are known by their surfaces."""
    rr, tris, sides = check_interfaces(rr, tris, sides)
    sources = domains = np.arange(sides.max() + 1)
    if source_domains is not None:
        sources = positions_of("source_domains", source_domains, domains)
    head = Head(
        rr=rr,
        tris=tris,
        sides=sides,
        region_sigma=as_tensors(conductivity, len(domains), "domain"),
        region_tissue=domains,
        source_tissues=sources,
    )
    return _record(head, {}, source_domains=sources.tolist())


def from_tetrahedra(
    rr: Any, tets: Any, conductivity: Any, epsilon: float, tags: Any, source_tags: Any
) -> Record:
    """Build a volume mesh with a tensor for each tetrahedron."""
    epsilon = check_number("epsilon", epsilon, zero=True)
    rr, tets = check_tetrahedra(rr, tets)
    sigma = as_tensors(conductivity, len(tets), "tetrahedron")
    if tags is None and source_tags is not None:
        raise ValueError(
            "source_tags needs tags, which give each tetrahedron's tissue."
        )
    tags = tetrahedra.infer_tissues(tets, sigma) if tags is None else np.asarray(tags)
    if tags.shape != (len(tets),):
        raise ValueError(f"tags must have the shape ({len(tets)},), got {tags.shape}.")
    labels, tissue = np.unique(tags, return_inverse=True)
    sources = positions_of(
        "source_tags", labels if source_tags is None else source_tags, labels
    )
    head = Head(
        rr=rr,
        tets=tets,
        tet_sigma=sigma[:, None],
        tet_tissue=tissue,
        source_tissues=sources,
        epsilon=epsilon,
    )
    chosen = None if source_tags is None else labels[sources].tolist()
    return _record(head, {}, epsilon=epsilon, source_tags=chosen)


def _gmsh_frame(
    unit: str, coord_frame: str, anatomy: Anatomy
) -> tuple[np.ndarray, Anatomy]:
    """Return the matrix from a file's frame to the model's, both in metres."""
    check_option("unit", unit, _UNITS)
    check_option("coord_frame", coord_frame, ("mri", "ras"))
    if coord_frame == "mri":
        return np.eye(4), anatomy
    if anatomy.subject is not None:
        matrix = ras_to_mri(anatomy.subject, anatomy.subjects_dir)
        matrix[:3, 3] /= 1e3
        return matrix, anatomy
    warn(
        "With no subject the mesh stays in scanner RAS, so trans and src must be in "
        "scanner RAS too. Those made for FreeSurfer surfaces are not: pass subject."
    )
    if (tensors := anatomy.tensors) is not None:
        check_volume(tensors)
        if tensors.coord_frame != "ras":
            raise ValueError(
                "The mesh is in scanner RAS but the tensors are not. Pass subject."
            )
        tensors = copy(tensors)
        tensors.coord_frame = "mri"
    return np.eye(4), anatomy._replace(tensors=tensors)


def from_gmsh(
    fname: PathLike,
    conductivity: Any,
    unit: str,
    coord_frame: str,
    anatomy: Anatomy,
    tensor_tags: Any,
    source_tags: Any,
    epsilon: float,
) -> Record:
    """Build a volume mesh from a file with a tag for each tissue."""
    epsilon = check_number("epsilon", epsilon, zero=True)
    if (anatomy.tensors is None) != (tensor_tags is None):
        raise ValueError(
            "Give both tensors and tensor_tags, the tissues that follow them."
        )
    matrix, anatomy = _gmsh_frame(unit, coord_frame, anatomy)
    rr, tets, tags = read_gmsh(fname)
    rr, tets = check_tetrahedra(apply_trans(matrix, rr * _UNITS[unit]), tets)
    labels, tissue = np.unique(tags, return_inverse=True)
    sigma = tetrahedra.tag_conductivities(conductivity, labels)
    sigma = matrix[:3, :3] @ sigma @ matrix[:3, :3].T
    if source_tags is None:
        sources = tetrahedra.brain_tissues(rr, tets, tissue, sigma)
    else:
        sources = positions_of("source_tags", source_tags, labels)
    logger.info(f"Sources may lie in the tags {some(labels[sources].tolist())}")
    tet_sigma, coverage = sigma[tissue, None], dict[str, float]()
    if tensor_tags is not None:
        chosen = positions_of("tensor_tags", tensor_tags, labels)
        if not is_isotropic(sigma[chosen]).all():
            raise ValueError(
                "The conductivity of each of tensor_tags must be one number."
            )
        own, tet_sigma = np.isin(tissue, chosen), np.repeat(tet_sigma, 4, axis=1)
        tet_sigma[own], coverage = anatomy.sample(
            rr, tets[own], sigma[tissue[own], 0, 0]
        )
    head = Head(
        rr=rr,
        tets=tets,
        tet_sigma=tet_sigma,
        tet_tissue=tissue,
        source_tissues=sources,
        epsilon=epsilon,
    )
    return _record(
        head,
        coverage,
        **anatomy.settings(),
        tags=labels.tolist(),
        conductivity=_listed(sigma),
        source_tags=labels[sources].tolist(),
        epsilon=epsilon,
    )
