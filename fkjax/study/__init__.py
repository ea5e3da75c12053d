"""What the user describes: populations, scenarios, formulas and study files."""
