"""
What anisotropy changes
=======================

We compare heads with and without anisotropy: the topography of one source, RDM and
magnitude at all of them, and how far a fit goes wrong that ignores it. The fibres are
synthetic, so the sizes of the effects hold for this head alone.
"""

# %%
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_anisbem

mne.set_log_level("warning")
folder = TemporaryDirectory()
demo = mne_anisbem.datasets.make_demo_subject(folder.name)
info = mne_anisbem.datasets.make_demo_info()
tensors = mne_anisbem.read_tensors(demo.tensors, "fsl")
src = mne.setup_volume_source_space(
    demo.subject, 10.0, surface=demo.inner_skull, mindist=8.0, subjects_dir=folder.name
)
settings = {
    "isotropic": dict(),
    "fibres": dict(tensors=tensors),
    "skull, radial": dict(skull_anisotropy=10, skull_constraint="radial"),
    "skull, volume": dict(skull_anisotropy=10),
    "fibres and skull": dict(tensors=tensors, skull_anisotropy=10),
}
heads, fwds = {}, {}
for name, options in settings.items():
    model = mne_anisbem.make_aniso_bem_model(
        demo.subject, ico=3, subjects_dir=folder.name, **options
    )
    heads[name] = mne_anisbem.make_aniso_bem_solution(model)
    fwds[name] = mne_anisbem.make_aniso_forward_solution(
        info, demo.trans, src, heads[name]
    )

# %%
# Topographies
# ------------
# One dipole of 50 nAm, on one colour scale. The skull's anisotropy as such, with
# the radial conductivity kept, does little. Under the volume constraint the field is
# far weaker, as that lowers the radial conductivity 4.6 times (see :ref:`choosing`).
rr = fwds["isotropic"]["source_rr"]
source = np.linalg.norm(rr - [-0.04, 0.0, 0.07], axis=1).argmin()
fig, axes = plt.subplots(1, len(fwds), figsize=(11, 2.6), layout="constrained")
for ax, (name, fwd) in zip(axes, fwds.items(), strict=True):
    field = 1e6 * fwd["sol"]["data"][:, 3 * source : 3 * source + 3] @ [0, 3e-8, 4e-8]
    image, _ = mne.viz.plot_topomap(
        field - field.mean(), info, vlim=(-4, 4), axes=ax, show=False
    )
    ax.set_title(name)
fig.colorbar(image, ax=axes, label="µV", shrink=0.7)

# %%
# RDM and magnitude
# -----------------
# RDM measures the change of shape, from 0 to 2, and magnitude that of size.
for name in list(fwds)[1:]:
    comparison = mne_anisbem.compare_forwards(
        fwds[name], fwds["isotropic"], model=model
    )
    print(f"{name:17}", comparison)
fig = comparison.plot()

# %%
# ``comparison.to_stc()`` gives the same values as a source estimate, to draw on the
# brain.
#
# The price of ignoring it
# ------------------------
# We make noise-free data in each head, and fit them in the isotropic one.
chosen = np.random.default_rng(0).choice(len(rr), 60, replace=False)
moments = 1e-8 * np.random.default_rng(1).normal(size=(60, 3))
cov, misses = mne.make_ad_hoc_cov(info), {}
for name, fwd in fwds.items():
    gain = fwd["sol"]["data"].reshape(info["nchan"], -1, 3)[:, chosen]
    evoked = mne.EvokedArray((gain * moments).sum(2), info)
    evoked.set_eeg_reference(projection=True)
    dipoles, _ = mne_anisbem.fit_aniso_dipole(
        evoked, cov, heads["isotropic"], demo.trans
    )
    misses[name] = 1e3 * np.linalg.norm(dipoles.pos - rr[chosen], axis=1)

fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.boxplot(list(misses.values()))
ax.set(xticklabels=list(misses), xlabel="The true head", ylabel="Position error (mm)")
folder.cleanup()
