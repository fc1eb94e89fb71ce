"""What curious MPs can learn of the others."""
