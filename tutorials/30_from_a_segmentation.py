"""
A head from a segmentation
==========================

With labels for the whole head, from SimNIBS, SPM or ROAST, no FreeSurfer surfaces are
needed. We build the demo head from its labels, and then give it a burr hole.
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
segmentation = mne_anisbem.read_segmentation(demo.segmentation, "simnibs")
print(segmentation)
fig = segmentation.plot([-20, -20, 15])

# %%
# The model
# ---------
# ``subject`` takes the head to MNE's MRI frame, where the demo's ``trans`` leads.
# Without it the head stays in scanner RAS. Whatever had to be mended gives a warning,
# and is listed in ``model.repairs``.
options = dict(subject=demo.subject, subjects_dir=demo.subjects_dir, ico=3)
model = mne_anisbem.AnisoBEMModel.from_segmentation(segmentation, **options)
print(model)

# %%
# The three surfaces serve MNE's own tools, and the grey matter gives sources.
mne.write_bem_surfaces(f"{folder.name}/demo-bem.fif", model.surfaces)
src = model.make_source_space(8.0)
info = mne_anisbem.datasets.make_demo_info()
fwd = mne_anisbem.make_aniso_forward_solution(info, demo.trans, src, model)
print(fwd)

# %%
# A hole in the skull
# -------------------
# An opening in the labelled bone is taken for a fault and closed, unless you pass
# ``openings="keep"``. One that the labels lack can be drilled: a centre and a radius,
# in metres. Ours is under the electrode C3.
c3 = info["chs"][info.ch_names.index("C3")]["loc"][:3]
centre = mne.transforms.apply_trans(mne.read_trans(demo.trans), c3)
drilled = mne_anisbem.AnisoBEMModel.from_segmentation(
    segmentation, skull_holes=[(*centre, 0.012)], **options
)
fig = drilled.plot(900 * centre)

# %%
# The hole lets out the current of a radial source beneath it.
outwards = (c3 - [0, 0, 0.04]) / np.linalg.norm(c3 - [0, 0, 0.04])
k = np.linalg.norm(fwd["source_rr"] - (c3 - 0.025 * outwards), axis=1).argmin()
opened = mne_anisbem.make_aniso_forward_solution(info, demo.trans, src, drilled)
fig, axes = plt.subplots(1, 2, figsize=(6.5, 3.2), layout="constrained")
for ax, name, each in zip(axes, ("intact", "with a hole"), (fwd, opened), strict=True):
    field = 1e6 * 2e-8 * each["sol"]["data"][:, 3 * k : 3 * k + 3] @ outwards
    image, _ = mne.viz.plot_topomap(field, info, vlim=(-8, 8), axes=ax, show=False)
    ax.set_title(f"{name}\nC3: {field[info.ch_names.index('C3')]:.1f} µV")
fig.colorbar(image, ax=axes, label="µV", shrink=0.7)
folder.cleanup()
