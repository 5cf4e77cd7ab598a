"""A board over time: its plan in force, its forecasts and readings, and the case that each new plan starts from."""
