"""Pictures of a mesh: plots, and the live page. Internal."""
