"""A whole system on one machine: partition, brokers, launcher, central baseline, measurements and run folders."""
