"""What compiled kernels are built from: the compiler's options, its cache and flat containers."""

__all__: list[str] = []
