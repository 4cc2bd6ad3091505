"""Takes other programs' files and MNE's dicts, and gives arrays; and back."""
