"""The commands of a router on a real host."""
