"""The `steam-dicp` command."""
