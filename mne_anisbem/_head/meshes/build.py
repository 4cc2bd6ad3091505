"""From volume meshes and interfaces to a head."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.checks import PathLike, check_number, check_option
from ..._base.memory import require_memory
from ..._base.messages import join_names, logger
from ..._core.grid.image import apply_affine
from ..._core.maths.points import centres
from ..._core.maths.quadrature import TETRAHEDRON_4
from ..._core.mesh.interface_checks import check_interfaces, indexed
from ..._core.mesh.tet_checks import Mesh, check_tetrahedra
from ..._formats.gmsh.reader import read_gmsh
from ..head import Head, check_units
from ..materials import Fibres, MeshMaterials
from ..methods import FINE
from ..subject_images import SubjectImages
from ..values import Values, as_tensors
from .simnibs import BRAIN, check_simnibs
from .tags import brain_compartments, is_simnibs, positions_of, tag_conductivities
from .tensors import compartment_scalars, infer_compartments, mesh_tensors

_UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_BYTES = 250  # for each tetrahedron, while a head is built


@dataclass(frozen=True, kw_only=True)
class MeshOptions:
    """The arguments that all volume meshes share."""

    epsilon: float
    override: Any
    source_tags: Any
    tensor_tags: Any
    images: SubjectImages
    coord_frame: str | None = None  # that a file's mesh ends in

    def check(self, conductivity: Any) -> None:
        """Refuse what is wrong whatever the mesh."""
        check_number("epsilon", self.epsilon, zero=True)
        known = is_simnibs(conductivity) and self.tensor_tags is None
        if not known and (self.images.tensors is None) != (self.tensor_tags is None):
            raise ValueError(
                "Give both tensors and tensor_tags, the compartments that follow them."
            )


def from_interfaces(
    rr: Any, tris: Any, sides: Any, conductivity: Any, source_domains: Any
) -> Head:
    """Build domains that are known by their surfaces."""
    rr, tris, sides = check_interfaces(rr, tris, sides)
    sources = domains = np.arange(sides.max() + 1)
    if source_domains is not None:
        sources = positions_of("source_domains", source_domains, domains)
    check_units(rr)
    return Head(
        rr=rr,
        tris=tris,
        sides=sides,
        region_sigma=as_tensors(conductivity, len(domains), "domain"),
        region_compartment=domains,
        source_compartments=sources,
        settings=dict(source_domains=sources.tolist()),
    )


def from_tetrahedra(
    rr: Any, tets: Any, conductivity: Any, tags: Any, options: MeshOptions
) -> Head:
    """Build a volume mesh with a tensor for each tetrahedron, or for each tag."""
    options.check(conductivity)
    by_tag = isinstance(conductivity, Mapping) or is_simnibs(conductivity)
    for name, given in (
        ("source_tags", options.source_tags is not None),
        ("tensor_tags", options.tensor_tags is not None),
        ("Without a value for each tetrahedron, conductivity", by_tag),
    ):
        if given and tags is None:
            raise ValueError(
                f"{name} needs tags, which give each tetrahedron's compartment."
            )
    if options.override is not None and not by_tag:
        raise ValueError(
            "override needs a conductivity by tag. Change the array itself."
        )
    rr, tets = _indexed(rr, tets)
    if tags is not None and (tags := np.asarray(tags)).shape != (len(tets),):
        raise ValueError(f"tags must have the shape ({len(tets)},), got {tags.shape}.")
    if by_tag:
        assert tags is not None
        return _by_tag(rr, tets, tags, conductivity, options)
    sigma = as_tensors(conductivity, len(tets), "tetrahedron", zero=True)
    mesh = check_tetrahedra(rr, tets, conducts := sigma[:, 0, 0] > 0)
    sigma = sigma[mesh.kept]
    materials = _materials(mesh, conducts, tags)
    if tags is None:
        compartment = infer_compartments(mesh.across, sigma)
    else:
        compartment = np.searchsorted(materials.tags, tags[mesh.kept])
    return _head(mesh, sigma, materials, compartment, options)


def _materials(mesh: Mesh, conducts: np.ndarray, tags: Any) -> MeshMaterials:
    """Note what became of the tetrahedra and tags that were given."""
    kept = np.zeros(len(conducts), bool)
    kept[mesh.kept] = True
    if tags is None:
        none = np.zeros(0, np.int64)
        return MeshMaterials(none, none, conducts, kept, np.eye(3))
    labels = np.unique(tags[kept])
    dropped = np.setdiff1d(tags[~conducts], labels)
    return MeshMaterials(labels, dropped, conducts, kept, np.eye(3))


def _indexed(rr: Any, tets: Any) -> tuple[np.ndarray, np.ndarray]:
    rr, tets = indexed(rr, "tets", tets, 4)
    job = f"A head of {len(tets):,} tetrahedra"
    require_memory(_BYTES * len(tets), job, "Mesh it more coarsely.")
    return rr, tets


def _by_tag(
    rr: np.ndarray,
    tets: np.ndarray,
    tags: np.ndarray,
    conductivity: Any,
    options: MeshOptions,
    rotation: np.ndarray | None = None,
) -> Head:
    """Build a mesh whose tags give its conductivity. ``rotation`` is a file's."""
    labels = np.unique(tags)
    sigma = tag_conductivities(conductivity, options.override, labels)
    if rotation is not None:
        sigma = rotation @ sigma @ rotation.T
    conducts = np.isin(tags, labels[sigma[:, 0, 0] > 0])
    mesh = check_tetrahedra(rr, tets, conducts)
    materials = _materials(mesh, conducts, tags)
    sigma = sigma[np.isin(labels, materials.tags)]
    labels, tags = materials.tags, tags[mesh.kept]
    if rotation is not None:
        materials = materials._replace(rotation=rotation)
    compartment = np.searchsorted(labels, tags)
    sources = options.source_tags
    if known := is_simnibs(conductivity):
        check_simnibs(mesh, tags, asked=conductivity is not None)
        brain = [tag for tag in BRAIN if tag in labels]
        sources = (brain or None) if sources is None else sources
        if options.images.tensors is not None and options.tensor_tags is None:
            logger.info(f"The tags {join_names(brain)} follow the tensors")
            options = replace(options, tensor_tags=brain)
    if sources is None and (known or rotation is not None):  # arrays allow all
        sources = labels[brain_compartments(mesh, compartment, sigma)]
    options = replace(options, source_tags=sources)
    head = _head(mesh, sigma[compartment], materials, compartment, options)
    values = Values(sigma, {}, {})
    head.settings.update(tags=labels.tolist(), conductivity=values.listed())
    return head.with_tensors(values=values)


def _fibres(
    mesh: Mesh, tets: np.ndarray, scalar: float, images: SubjectImages
) -> tuple[Fibres, dict[str, float]]:
    """Sample tensors at Gauss points, or at the centres of a fine mesh, and check."""
    middles = centres(mesh.rr, mesh.tets[tets])
    if len(mesh.tets) > FINE:
        logger.info("The tetrahedra are small: each takes the tensor at its centre")
        points = middles[:, None]
    else:
        points = TETRAHEDRON_4 @ mesh.rr[mesh.tets[tets]]
    fibres = images.fibres(tets, points, scalar)
    return fibres, images.check(middles, mesh.volumes[tets])


def _head(
    mesh: Mesh,
    sigma: np.ndarray,
    materials: MeshMaterials,
    compartment: np.ndarray,
    options: MeshOptions,
) -> Head:
    """Put a head together. Each tetrahedron's ``compartment`` indexes any tags."""
    check_units(mesh.rr)
    labels, images = materials.tags, options.images
    coverage: dict[str, float] = {}
    sources = np.arange(compartment.max() + 1)
    settings = images.settings() | dict(
        source_tags=None, epsilon=float(options.epsilon)
    )
    if options.coord_frame is not None:
        settings["coord_frame"] = options.coord_frame
    if options.source_tags is not None:
        sources = positions_of("source_tags", options.source_tags, labels)
        settings["source_tags"] = labels[sources].tolist()
        logger.info(
            f"Sources may lie in the tags {join_names(labels[sources].tolist())}"
        )
    if options.tensor_tags is not None:
        chosen = positions_of("tensor_tags", options.tensor_tags, labels)
        settings["tensor_tags"] = labels[chosen].tolist()
        tets = np.flatnonzero(np.isin(compartment, chosen))
        usual = np.median(compartment_scalars(sigma, tets, compartment[tets]))
        fibres, coverage = _fibres(mesh, tets, float(usual), images)
        materials = materials._replace(fibres=fibres)
    head = Head(
        rr=mesh.rr,
        tets=mesh.tets,
        tet_compartment=compartment,
        source_compartments=sources,
        epsilon=float(options.epsilon),
        frame=images.frame(options.coord_frame or "mri"),
        tensor_kind=images.tensors.kind if images.tensors else None,
        materials=materials,
        settings=settings,
        repairs=mesh.repairs,
        coverage=coverage,
    )
    vars(head)["across"] = mesh.across  # fills the cached property
    everywhere = np.ones(len(sigma), bool)
    head = head.with_tensors(tet_sigma=mesh_tensors(head, sigma, everywhere))
    n = len(head.tets)
    if n > FINE:
        logger.info(
            f"The head has {n:,} tetrahedra in {compartment.max() + 1:,} compartments"
        )
    else:
        logger.info(f"Merged {n:,} tetrahedra into {len(head.groups[1]):,} domains")
    return head


def _gmsh_frame(
    unit: str, coord_frame: str, images: SubjectImages
) -> tuple[np.ndarray, SubjectImages]:
    """Return the matrix from a file's frame to the model's, both in metres."""
    check_option("unit", unit, _UNITS)
    check_option("coord_frame", coord_frame, ("mri", "ras"))
    if coord_frame == "mri":
        return np.eye(4), images
    matrix, images = images.from_scanner("mesh")
    matrix[:3, 3] /= 1e3
    return matrix, images


def from_gmsh(
    fname: PathLike,
    conductivity: Any,
    unit: str,
    coord_frame: str,
    options: MeshOptions,
) -> Head:
    """Build a volume mesh from a file with a tag for each compartment."""
    options.check(conductivity)
    matrix, images = _gmsh_frame(unit, coord_frame, options.images)
    tables = [t for t in (conductivity, options.override) if isinstance(t, Mapping)]
    rr, tets, tags = read_gmsh(fname, {tag for table in tables for tag in table})
    rr, tets = _indexed(apply_affine(matrix, rr * _UNITS[unit]), tets)
    frame = "mri" if images.subject else coord_frame
    options = replace(options, images=images, coord_frame=frame)
    return _by_tag(rr, tets, tags, conductivity, options, matrix[:3, :3])
