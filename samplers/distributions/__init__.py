"""Densities, tails, quantiles and random draws that are cheap inside a compiled loop.

``streams`` gives the uniform numbers behind every draw. ``elementary``, ``tables`` and ``matrices`` stand in for
operations that JAX lacks or runs slowly on CPU. Each other module is one distribution, or a family of them.
All of them need JAX's 64-bit mode.
"""
