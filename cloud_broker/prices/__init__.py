"""The aggregator's prices: fetching them, merging them into prices.csv, and doubting them."""
