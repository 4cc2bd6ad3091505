"""From a head and its sensors to the gain."""
