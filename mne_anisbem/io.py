"""Models and solutions in HDF5 files. The manual describes the format."""

from ._app.storage.hdf5 import read_file, write_file
from ._base.checks import PathLike
from ._base.messages import logger, warn
from ._base.threads import use_threads
from ._base.verbosity import takes_verbose
from ._base.writing import atomic_write
from ._formats.text import existing_file
from .model import AnisoBEMModel
from .solution import AnisoBEMSolution

__all__ = ["read_aniso_bem", "write_aniso_bem"]


@takes_verbose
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
    with atomic_write(fname, overwrite) as path:
        if isinstance(bem, AnisoBEMSolution):
            write_file(path, bem.model._head, bem._factored)
        else:
            write_file(path, bem._head, None)
    logger.info(f"Wrote {fname}")


@takes_verbose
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
    with use_threads(None):
        head, factored = read_file(existing_file(fname))
    model = AnisoBEMModel(head)
    return model if factored is None else AnisoBEMSolution(model, factored)
