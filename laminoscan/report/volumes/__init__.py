"""A result's volume in the formats of other programs."""
