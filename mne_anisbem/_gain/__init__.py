"""From a head and its sensors to the gain, and to fitted dipoles."""
