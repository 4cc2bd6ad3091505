"""Giving a volume mesh its tensors, from its materials and their conductivities."""

import numpy as np

from ..._base.threads import chunks, parallel_map
from ..._core.maths.algebra import is_isotropic, mean_conductivity
from ..._core.mesh.tet_adjacency import CHUNK, connected_tets
from ..head import Head
from ..materials import MeshMaterials

_JUMP = 2.0 - 1e-9  # a ratio of conductivities that marks the end of a compartment


def infer_compartments(across: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Label tetrahedra so that no jump in conductivity lies within a compartment."""
    scalars = parallel_map(
        lambda chunk: mean_conductivity(sigma[chunk]), chunks(len(sigma), CHUNK)
    )
    labels = connected_tets(across, np.log(np.concatenate(scalars)), np.log(_JUMP))
    return np.searchsorted(np.unique(labels), labels)


def compartment_scalars(
    sigma: np.ndarray, tets: np.ndarray, compartment: np.ndarray
) -> np.ndarray:
    """Return the one number that some tetrahedra each share with their compartment."""
    scalars = np.zeros(compartment.max(initial=0) + 1)
    scalars[compartment] = sigma[tets, 0, 0]
    for chunk in chunks(len(tets), CHUNK):
        tensors, wanted = sigma[tets[chunk]], scalars[compartment[chunk]]
        if not is_isotropic(tensors).all() or not np.allclose(
            tensors[:, 0, 0], wanted, 1e-6, 0
        ):
            raise ValueError(
                "The conductivity of each of tensor_tags must be one number."
            )
    return scalars[compartment]


def mesh_tensors(head: Head, sigma: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Return the tensors at the Gauss points, given (n, 3, 3) for each tetrahedron.

    Those that are not marked as ``changed`` keep the head's. This may overwrite sigma.
    """
    assert isinstance(head.materials, MeshMaterials)
    fibres = head.materials.fibres
    tensors = sigma[:, None]
    if fibres is not None:
        where = fibres.where
        scalars = compartment_scalars(sigma, where, head.tet_compartment[where])
        if fibres.tensors.shape[1] > 1:
            tensors = tensors.repeat(4, axis=1)
        for chunk in chunks(len(where), 8 * CHUNK):
            tensors[where[chunk]] = fibres.sigma(scalars[chunk], chunk)
    if not changed.all():
        tensors[~changed] = head.tet_sigma[~changed]
    return tensors
