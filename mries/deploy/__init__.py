"""Prepare a deployment (`mries split`), rehearse one on this machine, and watch one run."""
