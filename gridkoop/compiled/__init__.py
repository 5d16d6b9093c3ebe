"""Fast numbers from symbolic equations, with no generated source code.

Expressions become a `Tape` of elementary operations, which is plain data and can be stored.
Tapes and matrix products are assembled into a `Program`, which a few numba kernels run. The
kernels are the same for every model, so they compile once per installation.
"""
