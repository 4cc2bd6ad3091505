"""The numerical methods: arrays in, arrays out, and nothing of MNE.

``bem`` is the symmetric BEM of the paper. Beside it are finite elements on tetrahedra
(``fem``) and on ``voxels``, and the ``solver`` of all three. ``mesh``, ``grid`` and
``maths`` hold their geometry and arithmetic.
"""
