"""One module for each file format, with `read(text, builder)` and `write(graph)`. Internal."""
