"""Prepare a deployment (`mries split`) and join its outputs (`mries collect`)."""
