"""What a daemon is told: its options, and the shared keys."""
