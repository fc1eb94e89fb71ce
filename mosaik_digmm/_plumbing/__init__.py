"""Files, settings, saved state and compiling: nothing here knows of power systems."""
