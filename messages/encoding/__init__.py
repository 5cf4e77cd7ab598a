"""Messages as bytes, and the masks on private totals."""
