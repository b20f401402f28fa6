"""Training a text or image backbone itself."""
