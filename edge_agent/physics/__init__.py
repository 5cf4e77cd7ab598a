"""Eq. 2-24, written once for a region and for the uncut system alike."""
