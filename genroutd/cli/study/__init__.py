"""The commands that simulate and measure."""
