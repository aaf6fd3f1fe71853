"""Where preferences pay: how `preference_gain.csv` is measured."""
