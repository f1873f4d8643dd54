"""The misalignment of a scanner, found from the scan of an ordinary part."""
