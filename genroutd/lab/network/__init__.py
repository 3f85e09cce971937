"""The namespaces and links of a testbed: making, shaping and counting them."""
