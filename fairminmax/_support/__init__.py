"""Small helpers that every package may use. None imports torch."""
