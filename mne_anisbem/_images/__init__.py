"""Takes scans, and gives the labels and tensors that a head is made of.

``labels`` says what each voxel is, ``t1`` finds the skull and scalp, ``dwi`` fits
diffusion tensors, and ``tensors`` places them and turns them into conductivity.
"""
