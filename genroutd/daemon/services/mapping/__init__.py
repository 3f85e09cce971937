"""`genroutd map`: a node describes itself when it is asked, and the asker walks the mesh."""
