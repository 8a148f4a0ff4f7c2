"""The continuous-time sliding window."""
