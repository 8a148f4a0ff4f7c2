"""Keeping BLAS from starting a thread pool, which would only spin: every matrix here is small."""

import os


def single_threaded_blas() -> None:
    """Takes effect if called before NumPy is imported. A value that the user has set is kept."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
