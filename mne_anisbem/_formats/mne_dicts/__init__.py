"""The only code that knows how MNE lays out its dicts.

The keys of a ``Forward``, a placeholder conductor model and the table of coils are not
documented by MNE, so tests compare each with MNE's own result. The demo head and a
template's fiducials read fsaverage from MNE's package folder.
"""
