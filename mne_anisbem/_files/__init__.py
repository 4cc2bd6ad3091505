"""Images and the files of other programs, read into arrays."""
