"""What is known of a part before its scan: start volumes and weights."""
