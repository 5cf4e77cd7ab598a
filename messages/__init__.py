"""What agents and the aggregator share: message types, their encoding, the MQTT link and file helpers."""
