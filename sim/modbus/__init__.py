"""The simulated plant as Modbus TCP devices. It shares no table and no code with the drivers that read it."""
