"""From volume meshes and interfaces to a head."""

from dataclasses import replace
from typing import Any

import numpy as np
from mne.transforms import apply_trans

from .._compute.algebra import is_isotropic
from .._files.freesurfer import ras_to_mri
from .._files.gmsh import read_gmsh
from .._geometry.validation import check_interfaces, check_tetrahedra
from .._support.checks import PathLike, check_number, check_option
from .._support.messages import logger, some, warn
from . import tetrahedra
from .conductivity import as_tensors, check_size, listed
from .head import Head
from .images import SubjectImages
from .tetrahedra import positions_of

_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


def _finished(head: Head, **settings: Any) -> Head:
    head = replace(head, settings=settings)
    check_size(head.rr)
    if len(head.tets):
        logger.info(
            f"Merged {len(head.tets):,} tetrahedra into {len(head.groups[1]):,} domains"
        )
    return head


def from_interfaces(
    rr: Any, tris: Any, sides: Any, conductivity: Any, *, source_domains: Any
) -> Head:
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
    return _finished(head, source_domains=sources.tolist())


def from_tetrahedra(
    rr: Any,
    tets: Any,
    conductivity: Any,
    *,
    epsilon: float,
    tags: Any,
    source_tags: Any,
) -> Head:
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
    return _finished(head, epsilon=epsilon, source_tags=chosen)


def _gmsh_frame(
    unit: str, coord_frame: str, images: SubjectImages
) -> tuple[np.ndarray, SubjectImages]:
    """Return the matrix from a file's frame to the model's, both in metres."""
    check_option("unit", unit, _UNITS)
    check_option("coord_frame", coord_frame, ("mri", "ras"))
    if coord_frame == "mri":
        return np.eye(4), images
    if images.subject is not None:
        matrix = ras_to_mri(images.subject, images.subjects_dir)
        matrix[:3, 3] /= 1e3
        return matrix, images
    warn(
        "With no subject the mesh stays in scanner RAS, so trans and src must be in "
        "scanner RAS too. Those made for FreeSurfer surfaces are not: pass subject."
    )
    if (tensors := images.tensors) is not None:
        if tensors.coord_frame != "ras":
            raise ValueError(
                "The mesh is in scanner RAS but the tensors are not. Pass subject."
            )
        tensors = replace(tensors, coord_frame="mri")
    return np.eye(4), images._replace(tensors=tensors)


def from_gmsh(
    fname: PathLike,
    conductivity: Any,
    *,
    unit: str,
    coord_frame: str,
    images: SubjectImages,
    tensor_tags: Any,
    source_tags: Any,
    epsilon: float,
) -> Head:
    """Build a volume mesh from a file with a tag for each tissue."""
    epsilon = check_number("epsilon", epsilon, zero=True)
    if (images.tensors is None) != (tensor_tags is None):
        raise ValueError(
            "Give both tensors and tensor_tags, the tissues that follow them."
        )
    matrix, images = _gmsh_frame(unit, coord_frame, images)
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
        tet_sigma[own], coverage = images.sample(
            rr, tets[own], sigma[tissue[own], 0, 0]
        )
    head = Head(
        rr=rr,
        tets=tets,
        tet_sigma=tet_sigma,
        tet_tissue=tissue,
        source_tissues=sources,
        epsilon=epsilon,
        coverage=coverage,
    )
    return _finished(
        head,
        **images.settings(),
        tags=labels.tolist(),
        conductivity=listed(sigma),
        source_tags=labels[sources].tolist(),
        epsilon=epsilon,
    )
