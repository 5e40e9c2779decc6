"""What is known about a mixer, as plain data."""
