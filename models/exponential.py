"""An exponential for inner loops."""

from models.jit import vector_kernel


@vector_kernel
def decay(x: float) -> float:
    """exp(-x) for x >= 0, to 1e-9 and never quite 0. Unlike libm's it runs in SIMD lanes."""
    u = -min(x, 600.0) / 4096.0
    tail = 1 / 24 + u * (1 / 120 + u * (1 / 720 + u * (1 / 5040 + u / 40320)))
    power = 1.0 + u * (1.0 + u * (0.5 + u * (1 / 6 + u * tail)))
    for _ in range(12):
        power *= power
    return power
