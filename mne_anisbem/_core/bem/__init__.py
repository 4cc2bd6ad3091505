"""The symmetric BEM of Pillain, Rahmouni and Andriulli, as the theory page gives it.

``surface_domains`` maps a domain to Laplace's equation, eq. (2). ``triangle_integrals``
has the kernel over one triangle, eq. (7). ``boundary_operators`` makes S, D and N of
them, eq. (4), and the domain's block, eq. (5). ``representation_formula`` gives the
potential within the domain, eq. (3), and its gradient, eq. (13).
"""
