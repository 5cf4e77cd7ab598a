"""A board's own keys, and the keys of its peers that it has pinned."""
