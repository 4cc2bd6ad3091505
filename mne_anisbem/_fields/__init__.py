"""Takes a ``Head`` and ``Load``s, and gives their ``Field``. It knows no MNE."""
