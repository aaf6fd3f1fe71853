"""Wu et al.'s features, similar users and scores: Sections IV-B and IV-C."""
