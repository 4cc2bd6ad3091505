from . import analytic, datasets
from .tensors.anatomy import make_tissue_conductivity, make_white_matter_mask
from .tensors.conductivity import dti_to_conductivity
from .tensors.orientation import check_tensor_orientation
from .tensors.reading import read_tensors
from .tensors.volume import TensorVolume

__version__: str
__all__ = [
    "TensorVolume",
    "analytic",
    "check_tensor_orientation",
    "datasets",
    "dti_to_conductivity",
    "make_tissue_conductivity",
    "make_white_matter_mask",
    "read_tensors",
]
