"""`MinMaxClassifier`, its saved form and its scorer."""
