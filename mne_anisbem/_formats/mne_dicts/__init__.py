"""The only code that knows how MNE lays out its dicts."""
