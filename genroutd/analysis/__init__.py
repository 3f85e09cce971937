"""The mathematics of the paper's appendices, with no network running. Internal."""
