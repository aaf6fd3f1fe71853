"""How long items stay fresh, which of them may not be stored, and how often they change."""
