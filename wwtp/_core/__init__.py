"""The model, names, errors, the time axis and the record: what every other part builds on."""
