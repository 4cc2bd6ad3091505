"""
Five tissues, solved both ways
==============================

No exact answer exists for a real head. But this package has two methods: by default,
finite elements wherever the conductivity varies, and in the symmetric formulation,
boundary elements throughout. Their difference estimates the numerical error.
"""

# %%
from tempfile import TemporaryDirectory

import mne

import mne_anisbem

mne.set_log_level("warning")
folder = TemporaryDirectory()
demo = mne_anisbem.datasets.make_demo_subject(folder.name)

# %%
# One head, two systems
# ---------------------
# The head is coarse, to be quick. The symmetric formulation has no finite element: each
# tetrahedron is a boundary element domain, or part of one. Both formulations then solve
# the inside of the skull again on the voxels of the tissues.
model = mne_anisbem.make_aniso_bem_model(
    demo.subject,
    ico=3,
    conductivity=dict(skull=0.01),
    subjects_dir=demo.subjects_dir,
    tissues="aseg",
    spacing=14,
)
for formulation in ("condensed", "symmetric"):
    sizes = model.describe(formulation)
    print(
        f"{formulation}: {sizes['n_finite_elements']:,} finite elements, "
        f"{sizes['n_pieces']:,} BEM domains, {sizes['n_unknowns']:,} unknowns"
    )

# %%
# The second opinion
# ------------------
# This makes a forward solution with each ``formulation``, and compares them. With only
# a model it chooses electrodes and sources itself; ``mne_anisbem check
# --second-opinion`` does the same from the command line.
info = mne.pick_info(mne_anisbem.datasets.make_demo_info(), range(0, 64, 4))
opinion = mne_anisbem.compare_formulations(model, info, demo.trans)
print(opinion)
fig = opinion.plot_map([-20, -20, 15])

# %%
# If the difference matters to you, raise ``ico`` or lower ``spacing``. A small one says
# that the equations are solved well, and not that the head is right: a wrong skull, or
# its conductivity, changes the gain far more (see :ref:`choosing`).
folder.cleanup()
