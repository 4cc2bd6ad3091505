"""
From DTI to an inverse solution
===============================

Two calls differ from the usual MNE pipeline. This tutorial makes them on the demo
head, whose fibres are synthetic, and finds a simulated source.
"""

# %%
# A subject and its tensors
# -------------------------
# The demo subject is an ordinary FreeSurfer folder. A tensor file does not say which
# program wrote it, so we must.
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_anisbem

mne.set_log_level("warning")
folder = TemporaryDirectory()
demo = mne_anisbem.datasets.make_demo_subject(folder.name)
tensors = mne_anisbem.read_tensors(demo.tensors, "fsl")
print(tensors)

# %%
# The head model
# --------------
# This replaces :func:`mne.make_bem_model`. Always look at the result: the coloured
# bundles must lie in the T1's white matter, with their ellipses along them.
model = mne_anisbem.make_aniso_bem_model(
    demo.subject, subjects_dir=demo.subjects_dir, tensors=tensors, skull_anisotropy=10
)
print(model)
fig = model.plot()

# %%
# The forward solution
# --------------------
# This replaces :func:`mne.make_bem_solution` and :func:`mne.make_forward_solution`.
# From here on, all is plain MNE.
info = mne_anisbem.datasets.make_demo_info()
src = mne.setup_volume_source_space(
    demo.subject, pos=7.0, surface=demo.inner_skull, subjects_dir=demo.subjects_dir
)
fwd = mne_anisbem.make_aniso_forward_solution(info, demo.trans, src, model, mindist=7.0)
print(fwd)

# %%
# Simulated data
# --------------
rr = fwd["source_rr"]
source = np.linalg.norm(rr - [0.04, 0.0, 0.08], axis=1).argmin()
field = fwd["sol"]["data"][:, 3 * source : 3 * source + 3] @ [0, 0.6, 0.8]
times = np.arange(50) / info["sfreq"]
wave = 2e-7 * np.exp(-(((times - 0.1) / 0.02) ** 2))
evoked = mne.EvokedArray(np.outer(field, wave), info)
cov = mne.make_ad_hoc_cov(info)
evoked.set_eeg_reference(projection=True)
mne.simulation.add_noise(evoked, cov, random_state=0)
fig = evoked.plot_joint(times=[0.1])

# %%
# The inverse solution
# --------------------
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov)
stc = mne.minimum_norm.apply_inverse(evoked, inverse, lambda2=1 / 100, method="eLORETA")
power = stc.copy().crop(0.09, 0.11).data.mean(1)
print(f"The peak is {1e3 * np.linalg.norm(rr[power.argmax()] - rr[source]):.0f} mm off")

grid = 1e3 * mne.transforms.apply_trans(mne.read_trans(demo.trans), rr)
plane = np.abs(grid[:, 2] - grid[source, 2]) < 1
fig, ax = plt.subplots(figsize=(5.5, 5), layout="constrained")
dots = ax.scatter(*grid[plane, :2].T, c=power[plane], marker="s", s=150, cmap="magma")
ax.plot(*grid[source, :2], "c+", markersize=14, label="true source")
ax.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)", title="Axial slice")
fig.colorbar(dots, label="eLORETA (A m)")
ax.legend()
folder.cleanup()
