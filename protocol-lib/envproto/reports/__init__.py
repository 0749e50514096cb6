"""The rules of the reports as pure functions: windows, the valid-transmission rate, and emission tables."""
