"""The tissue that each label of a segmentation stands for."""

# Numbers from FreeSurferColorLUT.txt.
FREESURFER = {
    # Cerebral and cerebellar, brainstem, hypointensities, chiasm, corpus callosum
    "white": [2, 41, 7, 46, 16, 77, 78, 79, 85, *range(251, 256)],
    # Cerebral and cerebellar cortex, then the left and the right deep nuclei
    "gray": [3, 42, 8, 47]
    + [9, 10, 11, 12, 13, 17, 18, 26, 28]
    + [48, 49, 50, 51, 52, 53, 54, 58, 60],
    # The ventricles, their choroid plexus, and other labelled fluid
    "csf": [4, 43, 5, 44, 14, 15, 72, 31, 63, 24],
}
