from . import analytic, datasets

__version__: str
__all__ = ["analytic", "datasets"]
