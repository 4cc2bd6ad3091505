"""The registrations of FSL, FreeSurfer, ITK and ANTs."""
