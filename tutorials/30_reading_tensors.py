"""
Reading tensors, and catching a flipped axis
============================================

A tensor image with one axis flipped has the right FA, the right mean diffusivity and
the usual colours, and gives a wrong leadfield. :ref:`preparing-dti` lists the
conventions; here we see what catches a mistake.
"""

# %%
import warnings
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import nibabel

import mne_anisbem

mne.set_log_level("warning")
folder = TemporaryDirectory()
demo = mne_anisbem.datasets.make_demo_subject(folder.name)

# %%
# The convention is required
# --------------------------
# Leaving it out is an error. So is a wrong order of components, since the tensors
# then stop being positive.
for convention in (None, "mrtrix"):
    try:
        mne_anisbem.read_tensors(demo.tensors, convention)
    except ValueError as error:
        print(str(error).replace(folder.name, "..."), end="\n\n")

# %%
# Read rightly, the ellipses run along the bundles.
tensors = mne_anisbem.read_tensors(demo.tensors, "fsl")
fig = tensors.plot()

# %%
# A flipped axis
# --------------
# b-vectors with the wrong sign of x change the signs of xy and xz. Reading such a
# file warns, because its fibres do not continue into the next voxels.
image = nibabel.load(demo.tensors)
damaged = nibabel.Nifti1Image(image.get_fdata() * [1, -1, -1, 1, 1, 1], image.affine)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    flipped = mne_anisbem.read_tensors(damaged, "fsl")
print(caught[0].message)

# %%
# The colours are the same as before. But in the coronal and axial slices, the
# ellipses now lie across the oblique bundles.
fig = flipped.plot()

# %%
# The check scores every reading of the axes. The file's own, ``i,j,k``, should win.
fig, axes = plt.subplots(1, 2, figsize=(9, 4.5), sharex=True, layout="constrained")
for ax, name, volume in zip(
    axes, ("Right", "Flipped"), (tensors, flipped), strict=True
):
    scores = mne_anisbem.check_tensor_orientation(volume, verbose="error")
    colours = ["C1" if key == "i,j,k" else "C0" for key in scores]
    ax.barh(list(scores), list(scores.values()), color=colours)
    ax.set(title=name, xlabel="Fibre continuity")

# %%
# From diffusion to conductivity
# ------------------------------
# A model does this by itself. Do it first to choose another rule, or a mask.
mask = mne_anisbem.make_white_matter_mask(demo.subject, demo.subjects_dir)
print(mne_anisbem.dti_to_conductivity(tensors, 0.3, method="ratio", mask=mask))
folder.cleanup()
