"""Models that predict each row from copies that were not trained on it."""
