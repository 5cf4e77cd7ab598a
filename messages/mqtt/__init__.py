"""The connection to the broker: its address, topics, logins and byte counts."""
