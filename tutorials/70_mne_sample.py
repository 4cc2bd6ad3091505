"""
MNE's sample data set
=====================

The same steps on real recordings. This downloads MNE's ``sample`` data set (1.5 GB)
if it is not there yet; the manual shows the output only where it is.

The data set has no diffusion scan, so the skull alone is anisotropic here. With a
scan, add ``tensors=mne_anisbem.read_tensors(...)`` to the model.
"""

# %%
import matplotlib.pyplot as plt
import mne

import mne_anisbem

root = mne.datasets.sample.data_path()
subjects_dir, folder = root / "subjects", root / "MEG" / "sample"
evoked = mne.read_evokeds(
    folder / "sample_audvis-ave.fif", "Left Auditory", baseline=(None, 0)
)
evoked.pick(["meg", "eeg"])
cov = mne.read_cov(folder / "sample_audvis-cov.fif")
trans = folder / "sample_audvis_raw-trans.fif"

# %%
# The head and its forward solution
# ---------------------------------
# A cortical source space from :func:`mne.setup_source_space` works as well as this
# grid.
model = mne_anisbem.make_aniso_bem_model(
    "sample", subjects_dir=subjects_dir, skull_anisotropy=10, skull_constraint="radial"
)
fig = model.plot()
inner_skull = subjects_dir / "sample" / "bem" / "inner_skull.surf"
src = mne.setup_volume_source_space(
    "sample", pos=8.0, surface=inner_skull, subjects_dir=subjects_dir
)
fwd = mne_anisbem.make_aniso_forward_solution(evoked.info, trans, src, model)

# %%
# Did it matter?
# --------------
plain = mne_anisbem.make_aniso_bem_model("sample", subjects_dir=subjects_dir)
reference = mne_anisbem.make_aniso_forward_solution(evoked.info, trans, src, plain)
for ch_type in ("grad", "eeg"):
    comparison = mne_anisbem.compare_forwards(
        fwd, reference, ch_type=ch_type, model=model
    )
    print(comparison)
fig = comparison.plot()

# %%
# The auditory response
# ---------------------
inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov)
stc = mne.minimum_norm.apply_inverse(evoked, inverse, method="dSPM")
source, _ = stc.get_peak(tmin=0.07, tmax=0.12, vert_as_index=True)
peak = 1e3 * fwd["source_rr"][source]
fig, ax = plt.subplots(layout="constrained")
ax.plot(1e3 * stc.times, stc.data[source])
ax.set(xlabel="Time (ms)", ylabel="dSPM", title=f"The peak, at {peak.round()} mm")

# %%
# A record of what was done
# -------------------------
# ``report.save("sample.html")`` writes it.
report = mne_anisbem.add_to_report(mne.Report(), model, comparison=comparison)
