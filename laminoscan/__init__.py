"""X-ray laminography of flat parts, from the scanner's folder to a verdict."""

__version__ = "0.1.0"
