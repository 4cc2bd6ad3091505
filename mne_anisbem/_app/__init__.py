"""What users touch beside the public modules: pictures, files, demo and command."""
