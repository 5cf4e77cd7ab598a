"""The control layer: between two plans it follows the meters, keeps the band and guards every limit."""
