"""From text to numbers, times and units."""
