"""All that touches Numba: decorators, intrinsics, its internals and the cache."""
