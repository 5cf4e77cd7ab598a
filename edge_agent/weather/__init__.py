"""The weather forecast from Open-Meteo, and a model of a roof's PV that needs no history."""
