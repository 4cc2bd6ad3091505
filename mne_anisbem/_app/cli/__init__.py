"""The ``mne_anisbem`` command."""
