"""What the aggregator tells its operator over HTTP: a status page, a health check and Prometheus metrics."""
