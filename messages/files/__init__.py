"""Files: atomic writes, our own stored formats, and tables that people have edited."""
