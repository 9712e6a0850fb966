"""Compiles kernels with numba and keeps their machine code. Use `unlap.model.arrays.kernel` to make one."""
