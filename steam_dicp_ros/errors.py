"""The errors that bad input raises. Each message names its cause."""


class SteamDicpError(ValueError):
    """Base of every error that the user can put right."""


class ConfigError(SteamDicpError):
    """A parameter has an unknown name or a wrong value."""


class InputError(SteamDicpError):
    """A recording or a file cannot be used."""


class ScanError(InputError):
    """One scan cannot be used; the next one may be fine."""
