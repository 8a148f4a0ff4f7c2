"""The sliding window, Gauss-Newton and marginalisation. It knows no particular factor."""
