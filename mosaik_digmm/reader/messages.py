"""The parts of the reader's errors and warnings."""


def option(key: str) -> str:
    """Name a setting for both the command line and a scenario file."""
    flag = key.replace("_", "-").replace("columns", "column").removesuffix("-minutes")
    return f"--{flag} (or the setting {key})"


def several(files: list[str]) -> str:
    """Name the files of one series."""
    if len(files) <= 2:
        return " and ".join(files)
    return f"{files[0]} to {files[-1]} ({len(files):,} files)"


def zone_remedy(zone: object) -> str:
    """Ask for a zone only where none is known."""
    if zone:
        return f"The times are read in {zone}."
    return f"If the clocks changed then, name the zone with {option('timezone')}."
