"""The coordination methods: functions of answers and state, with no I/O."""
