"""Support for kernels, which are functions that Numba compiles to machine code.

compiler      the decorators that make a kernel, and the cache of compiled code
simd          explicit SIMD arithmetic
exponential   `exp` and `log` for SIMD
prefetch      CPU cache hints
"""
