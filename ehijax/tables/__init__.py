"""Tables as people save them: the one route from a file to named columns in known units."""
