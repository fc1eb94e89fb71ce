"""Joint scenarios over sites and steps, by a Schaake shuffle."""
