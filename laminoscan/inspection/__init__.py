"""From a volume and its views to defects, their sizes and a verdict."""
