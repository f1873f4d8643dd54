"""A watched folder: each scan is inspected once, when it is complete. It polls, since shares give no events."""
