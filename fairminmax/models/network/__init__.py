"""Training a torch module on encoded features."""
