"""Bring feeders and prices from other tools into a case. No file is ever executed."""
