"""What going distributed saves, or costs, in traffic and in disclosure."""
