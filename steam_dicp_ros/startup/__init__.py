"""Getting the kernels ready before the first scan."""
