"""Running on a recording, and the files that result."""
