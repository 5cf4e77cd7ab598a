"""Run one case by every method, and without its heat network, and set the results side by side."""
