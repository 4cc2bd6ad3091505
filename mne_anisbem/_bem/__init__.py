"""The boundary element method, in the order of the theory page.

``domains`` maps a domain to Laplace's equation, eq. (2). ``integrals`` has the kernel
over one triangle, eq. (7). ``operators`` makes S, D and N of them, eq. (4), and the
domain's block, eq. (5). ``field`` is the representation formula, eq. (3), and its
gradient, eq. (13).
"""
