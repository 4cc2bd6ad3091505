"""From volume meshes and interfaces to a head."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from mne.transforms import apply_trans

from ..._base.checks import PathLike, check_number, check_option
from ..._base.memory import require_memory
from ..._base.messages import join_names, logger
from ..._core.maths.points import centres
from ..._core.maths.quadrature import TETRAHEDRON_4
from ..._core.mesh.interface_checks import check_interfaces, indexed
from ..._core.mesh.tet_checks import Mesh, check_tetrahedra
from ..._formats.gmsh.reader import read_gmsh
from ..conductivity_checks import as_tensors, check_units, listed
from ..head import Head
from ..materials import Fibres, MeshMaterials
from ..memory_estimates import FINE
from ..mesh_tensors import compartment_scalars, infer_compartments, mesh_tensors
from ..scanner_frame import from_scanner
from ..subject_images import SubjectImages
from . import simnibs as simnibs_tags
from . import tags as mesh_tags
from .tags import is_simnibs, positions_of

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

    @classmethod
    def among(
        cls, arguments: Mapping[str, Any], images: SubjectImages
    ) -> "MeshOptions":
        """Pick them from all the arguments of a constructor."""
        names = (field.name for field in fields(cls) if field.name != "images")
        return cls(images=images, **{name: arguments[name] for name in names})

    def check(self, conductivity: Any) -> None:
        """Refuse what is wrong whatever the mesh."""
        check_number("epsilon", self.epsilon, zero=True)
        known = is_simnibs(conductivity) and self.tensor_tags is None
        if not known and (self.images.tensors is None) != (self.tensor_tags is None):
            raise ValueError(
                "Give both tensors and tensor_tags, the compartments that follow them."
            )


def from_interfaces(
    rr: Any, tris: Any, sides: Any, conductivity: Any, *, source_domains: Any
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
    rr: Any, tets: Any, conductivity: Any, *, tags: Any, options: MeshOptions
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
    sigma, materials = sigma[mesh.kept], _materials(mesh, conducts, tags)
    if tags is None:
        compartment = infer_compartments(mesh.across, sigma)
    else:
        compartment = np.searchsorted(materials.tags, tags[mesh.kept])
    return _head(mesh, sigma, materials, compartment, options)


def _materials(mesh: Mesh, conducts: np.ndarray, tags: Any) -> MeshMaterials:
    """Note what became of the tetrahedra and tags that were given."""
    kept, none = np.zeros(len(conducts), bool), np.zeros(0, np.int64)
    kept[mesh.kept] = True
    if tags is None:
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
    **settings: Any,
) -> Head:
    """Build a mesh whose tags give its conductivity. ``rotation`` is a file's."""
    labels = np.unique(tags)
    sigma = mesh_tags.tag_conductivities(conductivity, options.override, labels)
    if rotation is not None:
        sigma = rotation @ sigma @ rotation.T
    conducts = np.isin(tags, labels[sigma[:, 0, 0] > 0])
    mesh = check_tetrahedra(rr, tets, conducts)
    materials, tags = _materials(mesh, conducts, tags), tags[mesh.kept]
    labels, sigma = materials.tags, sigma[np.isin(labels, materials.tags)]
    if rotation is not None:
        materials = materials._replace(rotation=rotation)
    compartment, sources = np.searchsorted(labels, tags), options.source_tags
    if known := is_simnibs(conductivity):
        simnibs_tags.check_simnibs(mesh, tags, asked=conductivity is not None)
        brain = [tag for tag in simnibs_tags.BRAIN if tag in labels]
        sources = (brain or None) if sources is None else sources
        if options.images.tensors is not None and options.tensor_tags is None:
            logger.info(f"The tags {join_names(brain)} follow the tensors")
            options = replace(options, tensor_tags=brain)
    if sources is None and (known or rotation is not None):  # arrays allow all
        sources = labels[mesh_tags.brain_compartments(mesh, compartment, sigma)]
    return _head(
        mesh,
        sigma[compartment],
        materials,
        compartment,
        replace(options, source_tags=sources),
        tags=labels.tolist(),
        conductivity=listed(sigma),
        **settings,
    )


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
    **settings: Any,
) -> Head:
    """Put a head together. Each tetrahedron's ``compartment`` indexes any tags."""
    check_units(mesh.rr)
    labels, coverage = materials.tags, dict[str, float]()
    sources, epsilon = np.arange(compartment.max() + 1), float(options.epsilon)
    settings.update(options.images.settings(), source_tags=None, epsilon=epsilon)
    if options.source_tags is not None:
        sources = positions_of("source_tags", options.source_tags, labels)
        settings["source_tags"] = labels[sources].tolist()
        logger.info(
            f"Sources may lie in the tags {join_names(settings['source_tags'])}"
        )
    if options.tensor_tags is not None:
        chosen = positions_of("tensor_tags", options.tensor_tags, labels)
        settings["tensor_tags"] = labels[chosen].tolist()
        tets = np.flatnonzero(np.isin(compartment, chosen))
        usual = np.median(compartment_scalars(sigma, tets, compartment[tets]))
        fibres, coverage = _fibres(mesh, tets, float(usual), options.images)
        materials = materials._replace(fibres=fibres)
    head = Head(
        rr=mesh.rr,
        tets=mesh.tets,
        tet_compartment=compartment,
        source_compartments=sources,
        epsilon=epsilon,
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
    matrix, images = from_scanner(images, "mesh")
    matrix[:3, 3] /= 1e3
    return matrix, images


def from_gmsh(
    fname: PathLike,
    conductivity: Any,
    *,
    unit: str,
    coord_frame: str,
    options: MeshOptions,
) -> Head:
    """Build a volume mesh from a file with a tag for each compartment."""
    options.check(conductivity)
    matrix, images = _gmsh_frame(unit, coord_frame, options.images)
    tables = [t for t in (conductivity, options.override) if isinstance(t, Mapping)]
    rr, tets, tags = read_gmsh(fname, {tag for table in tables for tag in table})
    rr, tets = _indexed(apply_trans(matrix, rr * _UNITS[unit]), tets)
    options = replace(options, images=images)
    frame = "mri" if images.subject else coord_frame
    turn = matrix[:3, :3]
    return _by_tag(rr, tets, tags, conductivity, options, turn, coord_frame=frame)
