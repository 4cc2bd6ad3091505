"""Memory estimate."""


def check_layers_fit(*a):
    pass


def what_would_fit(*a):
    return ""
