"""Points against planes: the local map, the point-to-plane factor, and what it constrains."""
