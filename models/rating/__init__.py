"""Wu et al.'s rating model with implicit influence, equations (5) to (8)."""
