"""
Beyond three layers: CSF, and a hole in the skull
=================================================

:meth:`~mne_anisbem.AnisoBEMModel.from_surfaces` takes any number of nested layers,
and a skull may have holes.
"""

# %%
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_anisbem
from mne_anisbem import AnisoBEMModel

mne.set_log_level("warning")
folder = TemporaryDirectory()
demo = mne_anisbem.datasets.make_demo_subject(folder.name)
info = mne_anisbem.datasets.make_demo_info()
surfs = mne.make_bem_model(demo.subject, subjects_dir=demo.subjects_dir)

# %%
# A layer of fluid
# ----------------
# Each surface's ``sigma`` is the conductivity just inside it. For want of a
# segmentation we shrink the inner skull by 4 % to get the brain's surface. Sources
# lie in the innermost layer.
scalp, outer_skull, inner_skull = surfs
centre = inner_skull["rr"].mean(0)
brain = dict(rr=centre + 0.96 * (inner_skull["rr"] - centre), tris=inner_skull["tris"])
layers = [scalp, outer_skull, {**inner_skull, "sigma": 1.79}, {**brain, "sigma": 0.3}]

# %%
# A hole
# ------
# A hole is a centre and a radius, in metres in the MRI frame, and conducts like the
# scalp. We drill one under the electrode C3.
trans = mne.read_trans(demo.trans)
c3 = mne.transforms.apply_trans(
    trans, info["chs"][info.ch_names.index("C3")]["loc"][:3]
)
models = {
    "three layers": AnisoBEMModel.from_surfaces(surfs),
    "with CSF": AnisoBEMModel.from_surfaces(layers),
    "with CSF and a hole": AnisoBEMModel.from_surfaces(
        layers, skull_holes=[(*c3, 0.012)]
    ),
}
fig = models["with CSF and a hole"].plot(1e3 * (0.15 * centre + 0.85 * c3))

# %%
# What the electrodes see
# -----------------------
# The fluid shunts the current of a radial source under C3, and the hole lets it out.
outwards = (c3 - centre) / np.linalg.norm(c3 - centre)
src = mne.setup_volume_source_space(pos=dict(rr=[c3 - 0.04 * outwards], nn=[outwards]))
fig, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    fwd = mne_anisbem.make_aniso_forward_solution(info, trans, src, model)
    field = (
        1e6
        * 2e-8
        * mne.convert_forward_solution(fwd, force_fixed=True)["sol"]["data"][:, 0]
    )
    image, _ = mne.viz.plot_topomap(field, info, vlim=(-5, 5), axes=ax, show=False)
    ax.set_title(f"{name}\nC3: {field[info.ch_names.index('C3')]:.1f} µV")
fig.colorbar(image, ax=axes, label="µV", shrink=0.7)
folder.cleanup()

# %%
# For other shapes, give a labelled volume mesh to
# :meth:`~mne_anisbem.AnisoBEMModel.from_tetrahedra` or
# :meth:`~mne_anisbem.AnisoBEMModel.from_gmsh`, or the bare interfaces to
# :meth:`~mne_anisbem.AnisoBEMModel.from_interfaces`; see :ref:`other-heads`.
