"""The nodes of the commands `play` and `demo`."""
