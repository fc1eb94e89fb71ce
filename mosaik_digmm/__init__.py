"""Wind forecast-error distributions learnt by consensus, and the reserve they call for."""
