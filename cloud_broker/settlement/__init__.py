"""The site operator's part in the bills: gather meters and costs alone, apply the rule, and issue statements."""
