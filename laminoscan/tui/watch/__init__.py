"""What `laminoscan watch` is doing."""
