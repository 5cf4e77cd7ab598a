"""What an owner does before switching control on: look at each device's readings, and try a set point."""
