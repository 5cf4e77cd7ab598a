"""Drivers: they read a board's meters and devices over Modbus TCP or MQTT, and carry out its set points."""
