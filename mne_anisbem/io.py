"""x."""
def read_aniso_bem(f): raise NotImplementedError
