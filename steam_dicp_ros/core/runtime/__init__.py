"""Compiling, caching, threads, timing and logging."""
