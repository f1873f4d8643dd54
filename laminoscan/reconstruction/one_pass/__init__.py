"""Methods that filter each view, or the volume, and back-project once."""
