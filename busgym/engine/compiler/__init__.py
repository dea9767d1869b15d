"""All that touches Numba: decorators, linking, intrinsics and the cache."""
