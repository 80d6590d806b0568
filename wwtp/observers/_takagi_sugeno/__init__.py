"""The Takagi-Sugeno observer, and its design by linear matrix inequalities."""
