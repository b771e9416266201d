"""Densities, tails, quantiles and random draws that are cheap inside a compiled loop.

``streams`` gives the uniform numbers behind every draw. ``elementary``, ``tables`` and ``matrices`` stand in for
operations that JAX lacks or runs slowly on CPU. Each other module is one distribution, or a family of them.
They need JAX's 64-bit mode, and raise a RuntimeError where they would be wrong without it. Arguments are checked
where their values are known. Within a compiled program, a parameter that is out of range gives NaN.
"""
