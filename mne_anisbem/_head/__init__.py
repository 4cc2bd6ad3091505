"""Takes an ``Anatomy`` and gives a ``Head``; takes conductivities and gives tensors."""
