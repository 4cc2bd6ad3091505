"""Errors whose cure depends on how the package was called."""


class MissingLayerError(RuntimeError, ValueError):
    """The head lacks the skull or the scalp that a job needs."""
