"""Takes MNE's channels and a ``Field``, and gives a ``Forward`` or dipoles."""
