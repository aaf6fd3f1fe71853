"""A run's folder: its files, its manifest, its next plan, and replacing it in one step."""
